-- The one row that orders everything that happens to the set of servers.
CREATE TABLE warmside.fleet (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    epoch bigint NOT NULL DEFAULT 0,
    redis_identity text NOT NULL DEFAULT '',
    keyspace text NOT NULL DEFAULT '',
    -- Set while no server runs, if the last one left cleanly. Redis holds its twin.
    seal text,
    terms bigint NOT NULL DEFAULT 0,
    -- Grows whenever writes may have gone unheard.
    doubts bigint NOT NULL DEFAULT 0,
    policy_revision bigint NOT NULL DEFAULT 1,
    next_version bigint NOT NULL DEFAULT 1
);
INSERT INTO warmside.fleet DEFAULT VALUES;

CREATE TABLE warmside.retired_primaries (redis_identity text PRIMARY KEY);

-- A row is a lease. It lapses when `beat` has stood still for `lease_seconds`.
CREATE TABLE warmside.servers (
    id text PRIMARY KEY,
    address text NOT NULL,
    lease_seconds double precision NOT NULL,
    term bigint NOT NULL,
    epoch bigint NOT NULL,
    beat bigint NOT NULL DEFAULT 0,
    -- This server tells its writes to every server whose term is at most this.
    seen bigint NOT NULL DEFAULT 0
);

CREATE TABLE warmside.namespaces (
    name text COLLATE "C" PRIMARY KEY,
    default_ttl_ms bigint NOT NULL,
    max_ttl_ms bigint,
    durable boolean NOT NULL,
    disk boolean NOT NULL
);
INSERT INTO warmside.namespaces VALUES
    ('default', 600000, NULL, false, true),
    ('durable', 2592000000, NULL, true, true);

-- The generation of a tag or, with an empty tag, of a namespace. An id is never used again.
CREATE TABLE warmside.stamps (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    namespace text COLLATE "C" NOT NULL,
    tag bytea NOT NULL,
    -- Never before the expiry of an entry that has this stamp.
    keep_until timestamptz NOT NULL,
    voided boolean NOT NULL DEFAULT false
);
CREATE UNIQUE INDEX ON warmside.stamps (namespace, tag) WHERE NOT voided;
CREATE INDEX ON warmside.stamps (namespace) WHERE voided;
CREATE INDEX ON warmside.stamps (keep_until);

-- Keys and tags are bytea, because text cannot hold a NUL.
CREATE TABLE warmside.entries (
    namespace text COLLATE "C",
    key bytea,
    version bigint NOT NULL,
    record bytea NOT NULL,
    stamps bigint[] NOT NULL,
    created_at timestamptz NOT NULL,
    expires_at timestamptz NOT NULL,
    hits bigint NOT NULL DEFAULT 0,
    last_hit_at timestamptz,
    PRIMARY KEY (namespace, key)
);
CREATE INDEX ON warmside.entries (expires_at);
CREATE INDEX ON warmside.entries USING gin (stamps);

CREATE FUNCTION warmside.milliseconds(moment timestamptz) RETURNS bigint
LANGUAGE sql STABLE
RETURN floor(extract(epoch FROM moment) * 1000);

CREATE FUNCTION warmside.expiry(milliseconds bigint, relative boolean) RETURNS timestamptz
LANGUAGE sql STABLE
RETURN date_trunc('milliseconds', CASE WHEN relative THEN now() ELSE 'epoch' END)
    + milliseconds * interval '1 millisecond';

CREATE FUNCTION warmside.is_live(expires_at timestamptz, stamp_ids bigint[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN expires_at > clock_timestamp() AND cardinality(stamp_ids) =
        (SELECT count(*) FROM warmside.stamps WHERE id = ANY (stamp_ids) AND NOT voided);
END $$;

-- Undoes the statement that calls it, if that has come too late.
CREATE FUNCTION warmside.within(fence bigint) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF warmside.milliseconds(clock_timestamp()) > fence THEN
        RAISE 'the write came too late, and was refused';
    END IF;
    RETURN true;
END $$;

CREATE FUNCTION warmside.stamp(space text, name bytea, needed_until timestamptz) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    stamp_id bigint;
BEGIN
    SELECT id INTO stamp_id FROM warmside.stamps
    WHERE namespace = space AND tag = name AND NOT voided AND keep_until >= needed_until;
    IF NOT FOUND THEN
        -- The spare day keeps the writers of one tag from all updating its row.
        INSERT INTO warmside.stamps AS s (namespace, tag, keep_until)
        VALUES (space, name, needed_until + interval '1 day')
        ON CONFLICT (namespace, tag) WHERE NOT voided
        DO UPDATE SET keep_until = greatest(s.keep_until, excluded.keep_until)
        RETURNING id INTO stamp_id;
    END IF;
    RETURN stamp_id;
END $$;

-- Returns the state of the key afterwards. `required` is NULL for any version, and 0 for absent.
CREATE FUNCTION warmside.put(
    space text, name bytea, new_version bigint, new_record bytea, tags bytea[], expiry timestamptz,
    required bigint, OUT stored_version bigint, OUT created timestamptz, OUT expires timestamptz
) LANGUAGE plpgsql AS $$
DECLARE
    stamp_ids bigint[] := ARRAY(SELECT warmside.stamp(space, tag, expiry) FROM unnest(''::bytea || tags) tag);
    old_stamps bigint[];
    present boolean;
BEGIN
    LOOP
        SELECT version, created_at, expires_at, stamps INTO stored_version, created, expires, old_stamps
        FROM warmside.entries WHERE namespace = space AND key = name FOR UPDATE;
        present := FOUND;
        -- Judged after the lock is held, so that it sees the stamps of the write that it waited for.
        SELECT CASE WHEN present AND warmside.is_live(expires, old_stamps) THEN stored_version ELSE 0 END
        INTO stored_version;
        IF required <> stored_version THEN
            RETURN;
        ELSIF present THEN
            UPDATE warmside.entries
            SET version = new_version, record = new_record, stamps = stamp_ids, created_at = now(),
                expires_at = expiry, hits = 0, last_hit_at = NULL
            WHERE namespace = space AND key = name;
        ELSE
            INSERT INTO warmside.entries (namespace, key, version, record, stamps, created_at, expires_at)
            VALUES (space, name, new_version, new_record, stamp_ids, now(), expiry)
            ON CONFLICT DO NOTHING;
        END IF;
        EXIT WHEN FOUND;
    END LOOP;
    stored_version := new_version;
    created := now();
    expires := expiry;
END $$;

-- Gives a live entry a new expiry or, with none, deletes it. Returns its version, or 0.
CREATE FUNCTION warmside.set_expiry(space text, name bytea, expiry timestamptz) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    entry record;
BEGIN
    SELECT version, expires_at, stamps INTO entry
    FROM warmside.entries WHERE namespace = space AND key = name FOR UPDATE;
    IF NOT FOUND OR NOT (SELECT warmside.is_live(entry.expires_at, entry.stamps)) THEN
        RETURN 0;
    ELSIF expiry IS NULL THEN
        DELETE FROM warmside.entries WHERE namespace = space AND key = name;
    ELSE
        UPDATE warmside.entries SET expires_at = expiry WHERE namespace = space AND key = name;
        UPDATE warmside.stamps SET keep_until = expiry + interval '1 day'
        WHERE id = ANY (entry.stamps) AND keep_until < expiry;
    END IF;
    RETURN entry.version;
END $$;
