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

-- A row has a value, a claim on computing one, or both. Keys are bytea, because text cannot hold a NUL.
CREATE TABLE warmside.entries (
    namespace text COLLATE "C",
    key bytea,
    version bigint NOT NULL DEFAULT 0,
    record bytea NOT NULL DEFAULT '',
    stamps bigint[] NOT NULL DEFAULT '{}',
    created_at timestamptz NOT NULL DEFAULT 'epoch',
    expires_at timestamptz NOT NULL DEFAULT 'epoch',
    stale_until timestamptz NOT NULL DEFAULT 'epoch',
    hits bigint NOT NULL DEFAULT 0,
    last_hit_at timestamptz,
    claim bigint,
    claim_until timestamptz,
    claim_stamps bigint[],
    -- With this, the claim is a cooldown.
    failure bytea,
    PRIMARY KEY (namespace, key)
);
CREATE INDEX ON warmside.entries (stale_until);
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

CREATE FUNCTION warmside.stamps_of(space text, tags bytea[], needed_until timestamptz) RETURNS bigint[]
LANGUAGE sql
RETURN ARRAY(SELECT warmside.stamp(space, tag, needed_until) FROM unnest(''::bytea || tags) tag);

-- Locks the key's row, and makes an empty one if there is none. Whatever a caller judges afterwards, in a
-- statement of its own, sees the stamps of the write that it waited for.
CREATE FUNCTION warmside.lock_entry(space text, name bytea) RETURNS warmside.entries
LANGUAGE plpgsql AS $$
DECLARE
    entry warmside.entries;
BEGIN
    LOOP
        SELECT * INTO entry FROM warmside.entries WHERE namespace = space AND key = name FOR UPDATE;
        EXIT WHEN FOUND;
        INSERT INTO warmside.entries (namespace, key) VALUES (space, name)
        ON CONFLICT DO NOTHING RETURNING * INTO entry;
        EXIT WHEN FOUND;
    END LOOP;
    RETURN entry;
END $$;

-- Whether a claim or a cooldown is unharmed by invalidations, of its own tags and of the value's.
CREATE FUNCTION warmside.claim_stands(stamps bigint[], claim_stamps bigint[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN claim_stamps IS NOT NULL AND warmside.is_live('infinity', stamps) AND warmside.is_live('infinity', claim_stamps);

-- Returns the state of the key afterwards. `required` is NULL for any version, and 0 for absent.
CREATE FUNCTION warmside.put(
    space text, name bytea, new_version bigint, new_record bytea, tags bytea[], expiry timestamptz,
    stale_ms bigint, required bigint, token bigint,
    OUT stored_version bigint, OUT created timestamptz, OUT expires timestamptz
) LANGUAGE plpgsql AS $$
DECLARE
    kept_until timestamptz := expiry + stale_ms * interval '1 millisecond';
    -- Before the claim is judged, so that an invalidation in between voids the one or the other.
    stamp_ids bigint[] := warmside.stamps_of(space, tags, kept_until);
    entry warmside.entries := warmside.lock_entry(space, name);
BEGIN
    SELECT CASE WHEN warmside.is_live(entry.expires_at, entry.stamps) THEN entry.version ELSE 0 END,
        entry.created_at, entry.expires_at
    INTO stored_version, created, expires;
    IF required <> stored_version OR token IS NOT NULL AND (
        SELECT entry.claim = token AND entry.failure IS NULL AND stamp_ids <@ entry.claim_stamps
            AND warmside.claim_stands(entry.stamps, entry.claim_stamps)
    ) IS NOT TRUE THEN
        RETURN;
    END IF;
    UPDATE warmside.entries
    SET version = new_version, record = new_record, stamps = stamp_ids, created_at = now(), expires_at = expiry,
        stale_until = kept_until, hits = 0, last_hit_at = NULL,
        claim = NULL, claim_until = NULL, claim_stamps = NULL, failure = NULL
    WHERE namespace = space AND key = name
    RETURNING version, created_at, expires_at INTO stored_version, created, expires;
END $$;

-- Gives a live entry a new expiry or, with none, deletes the key. Returns the live version, or 0.
CREATE FUNCTION warmside.set_expiry(space text, name bytea, expiry timestamptz) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    entry record;
    live boolean;
    kept_until timestamptz;
BEGIN
    SELECT version, expires_at, stale_until, stamps INTO entry
    FROM warmside.entries WHERE namespace = space AND key = name FOR UPDATE;
    live := FOUND AND (SELECT warmside.is_live(entry.expires_at, entry.stamps));
    IF expiry IS NULL AND entry.version IS NOT NULL THEN
        DELETE FROM warmside.entries WHERE namespace = space AND key = name;
    ELSIF live THEN
        kept_until := expiry + (entry.stale_until - entry.expires_at);
        UPDATE warmside.entries SET expires_at = expiry, stale_until = kept_until
        WHERE namespace = space AND key = name;
        UPDATE warmside.stamps SET keep_until = kept_until + interval '1 day'
        WHERE id = ANY (entry.stamps) AND keep_until < kept_until;
    END IF;
    RETURN CASE WHEN live THEN entry.version ELSE 0 END;
END $$;

-- `state` is a warmside.v1.ClaimState. The largest bigint as `unwanted` stands for any version.
CREATE FUNCTION warmside.claim(
    space text, name bytea, unwanted bigint, token bigint, lasts_ms bigint, tags bytea[], ignore_cooldown boolean,
    OUT state integer, OUT stored_version bigint, OUT stale_ms bigint, OUT left_ms bigint, OUT reason bytea
) LANGUAGE plpgsql AS $$
DECLARE
    stamp_ids bigint[] := warmside.stamps_of(space, tags, now() + interval '1 day');
    entry warmside.entries := warmside.lock_entry(space, name);
    moment timestamptz := clock_timestamp();
BEGIN
    SELECT CASE WHEN warmside.is_live(entry.stale_until, entry.stamps) THEN entry.version ELSE 0 END
    INTO stored_version;
    stale_ms := warmside.milliseconds(moment) - warmside.milliseconds(entry.expires_at);
    left_ms := coalesce(warmside.milliseconds(entry.claim_until) - warmside.milliseconds(moment), 0);
    reason := coalesce(entry.failure, '');
    IF stored_version <> 0 AND entry.expires_at > moment AND unwanted NOT IN (stored_version, 9223372036854775807) THEN
        state := 1;
    ELSIF left_ms > 0 AND entry.claim IS NOT NULL
        AND (SELECT warmside.claim_stands(entry.stamps, entry.claim_stamps))
        AND (CASE WHEN entry.failure IS NULL THEN entry.claim <> token ELSE NOT ignore_cooldown END)
    THEN
        state := CASE WHEN entry.failure IS NULL THEN 3 ELSE 4 END;
    ELSE
        IF stored_version = 0 THEN
            UPDATE warmside.entries
            SET version = DEFAULT, record = DEFAULT, stamps = DEFAULT, expires_at = DEFAULT, stale_until = DEFAULT
            WHERE namespace = space AND key = name AND version <> 0;
        END IF;
        UPDATE warmside.entries
        SET claim = token, claim_until = warmside.expiry(lasts_ms, true), claim_stamps = stamp_ids, failure = NULL
        WHERE namespace = space AND key = name;
        state := 2;
        left_ms := lasts_ms;
    END IF;
END $$;
