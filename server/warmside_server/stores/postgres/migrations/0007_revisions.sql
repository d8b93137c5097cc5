-- Compatible with older servers.
-- Revisions of files, and the MD5 of each object.

-- A row is made only when a file's content changes while its id, size and timestamps stay the same.
CREATE TABLE warmside.revisions (
    -- The hash of that id, that size and those timestamps.
    stat_version text PRIMARY KEY,
    revision bigint NOT NULL
);

ALTER TABLE warmside.objects ADD COLUMN md5 text NOT NULL DEFAULT '';
