-- The files that Warmside has stored. A row is there before its file is, and until that has gone. The file
-- can be read only while it is 'stored'. In another state, and with no worker, it is debris.
CREATE TABLE warmside.objects (
    -- The folder, or the URL without its login. A server sees only the rows of its own origin.
    origin text,
    identity text COLLATE "C",
    path text NOT NULL,
    sha256 text NOT NULL,
    size bigint NOT NULL,
    content_type text NOT NULL,
    etag text NOT NULL,
    created_at timestamptz NOT NULL,
    -- NULL is for ever.
    expires_at timestamptz,
    state text NOT NULL CHECK (state IN ('publishing', 'stored', 'removing')),
    -- While the file has this version at the origin, it is known to be ours without reading it.
    origin_version text NOT NULL,
    -- The SHA-256 of each block, one after the other, so that a range can be checked.
    block_digests bytea NOT NULL,
    -- Set when the origin has refused a removal, or when one that went unanswered could still land.
    left_alone_until timestamptz,
    PRIMARY KEY (origin, identity)
);
ALTER TABLE warmside.objects ALTER block_digests SET STORAGE EXTERNAL;
CREATE INDEX ON warmside.objects (expires_at);
CREATE INDEX ON warmside.objects (state) WHERE state <> 'stored';

-- An upload or a removal, which its server renews. An upload's draft at the origin has its name.
CREATE TABLE warmside.workers (name text PRIMARY KEY, expires_at timestamptz NOT NULL, identity text COLLATE "C");

CREATE FUNCTION warmside.work_on(worker text, the_identity text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.take_turn('/objects', convert_to(the_identity, 'UTF8'));
    UPDATE warmside.workers SET identity = the_identity WHERE name = worker AND expires_at > clock_timestamp();
    IF NOT FOUND THEN
        RAISE 'the work was interrupted for too long';
    END IF;
END $$;

-- Uploads of the same bytes may work side by side. Says whether this one may go on.
CREATE FUNCTION warmside.begin_publishing(
    the_origin text, the_identity text, worker text, the_path text, digest text, the_size bigint, the_type text,
    the_etag text, keep_for interval, digests bytea
) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.work_on(worker, the_identity);
    INSERT INTO warmside.objects AS o VALUES (
        the_origin, the_identity, the_path, digest, the_size, the_type, the_etag, now(), now() + keep_for,
        'publishing', '', digests
    ) ON CONFLICT (origin, identity) DO UPDATE
    SET expires_at = CASE WHEN o.expires_at > excluded.expires_at THEN o.expires_at
        WHEN o.expires_at IS NOT NULL THEN excluded.expires_at END
    WHERE o.sha256 = digest AND o.state <> 'removing';
    RETURN FOUND;
END $$;

-- A removal works alone, and only on the row as it has seen it.
CREATE FUNCTION warmside.begin_removing(
    the_origin text, the_identity text, worker text, created timestamptz, expires timestamptz, the_state text
) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.take_turn('/objects', convert_to(the_identity, 'UTF8'));
    UPDATE warmside.objects
    SET state = 'removing', left_alone_until = CASE WHEN state = 'removing' THEN left_alone_until END
    WHERE origin = the_origin AND identity = the_identity AND created_at = created
        AND expires_at IS NOT DISTINCT FROM expires AND state = the_state
        AND NOT EXISTS (SELECT FROM warmside.workers WHERE identity = the_identity AND name <> worker);
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    PERFORM warmside.work_on(worker, the_identity);
    RETURN true;
END $$;

-- Hashes of the origins that are known to have had files. It replaces fleet.origin_had_files once it has a row.
CREATE TABLE warmside.used_origins (fingerprint text PRIMARY KEY);

-- Set for a removed object, so that this table does not grow with each one for good.
ALTER TABLE warmside.purges ADD COLUMN expires_at timestamptz;
CREATE INDEX ON warmside.purges (expires_at);

-- NULL for the key that signs.
ALTER TABLE warmside.url_keys ADD COLUMN expires_at timestamptz;
