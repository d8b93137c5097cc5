-- Durable values stay until they are deleted. An entry that never expires has the `expires_at` 9999-01-01.

-- NULL if no operator has chosen a default TTL, and 0 for forever.
ALTER TABLE warmside.namespaces ALTER default_ttl_ms DROP NOT NULL;
ALTER TABLE warmside.namespaces RENAME default_ttl_ms TO chosen_ttl_ms;
-- Earlier releases stored their own default like a chosen one. A namespace with a maximum is meant to expire.
UPDATE warmside.namespaces SET chosen_ttl_ms = NULL
WHERE max_ttl_ms IS NULL AND chosen_ttl_ms = CASE name WHEN 'durable' THEN 2592000000 ELSE 600000 END;

-- How often the namespace has become volatile again.
ALTER TABLE warmside.namespaces ADD COLUMN generation integer NOT NULL DEFAULT 0;

-- A stamp's `keep_until` is now only when the sweeper next looks whether an entry still has it. Otherwise the stamps of
-- entries that never expire would outlast their deletion for good.
CREATE OR REPLACE FUNCTION warmside.stamps_of(space text, tags bytea[], needed_until timestamptz) RETURNS bigint[]
LANGUAGE sql
RETURN ARRAY(
    SELECT warmside.stamp(space, tag, least(needed_until, now() + interval '30 days')) FROM unnest(''::bytea || tags) tag
);

-- Puts share this lock, and a change of the policy takes it alone. So that change sees every put that it lets through.
CREATE FUNCTION warmside.lock_policy(space text, alone boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF alone THEN
        PERFORM pg_advisory_xact_lock(x'7761726E'::integer, hashtext(space));
    ELSE
        PERFORM pg_advisory_xact_lock_shared(x'7761726E'::integer, hashtext(space));
    END IF;
END $$;

-- Returns the stamps of the namespace and of the tags. They are taken before a claim is judged, so that an invalidation
-- in between voids the one or the other.
CREATE FUNCTION warmside.begin_puts(space text, tags bytea[], needed_until timestamptz) RETURNS bigint[]
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.lock_policy(space, false);
    IF EXISTS (SELECT FROM warmside.namespaces AS n WHERE n.name = space AND NOT n.durable) THEN
        RAISE 'the namespace has just become volatile, and the write was refused';
    END IF;
    RETURN warmside.stamps_of(space, tags, needed_until);
END $$;

DROP FUNCTION warmside.put;

-- Returns the state of the key afterwards. `required` is NULL for any version, and 0 for absent. With a required
-- version, a NULL `expiry` or `stale_ms` keeps the entry's own.
CREATE FUNCTION warmside.put(
    space text, name bytea, new_version bigint, new_record bytea, stamp_ids bigint[], expiry timestamptz,
    stale_ms bigint, required bigint, token bigint,
    OUT stored_version bigint, OUT created timestamptz, OUT expires timestamptz
) LANGUAGE plpgsql AS $$
DECLARE
    stale_for interval := stale_ms * interval '1 millisecond';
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
    expires := coalesce(expiry, entry.expires_at);
    UPDATE warmside.entries
    SET version = new_version, record = new_record, stamps = stamp_ids, created_at = now(), expires_at = expires,
        stale_until = expires + coalesce(stale_for, entry.stale_until - entry.expires_at), hits = 0, last_hit_at = NULL,
        claim = NULL, claim_until = NULL, claim_stamps = NULL, failure = NULL
    WHERE namespace = space AND key = name
    RETURNING version, created_at INTO stored_version, created;
END $$;

-- Gives a live entry a new expiry or, with none, deletes the key. Returns the live version, or 0.
CREATE OR REPLACE FUNCTION warmside.set_expiry(space text, name bytea, expiry timestamptz) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    entry record;
    live boolean;
BEGIN
    SELECT version, expires_at, stamps INTO entry
    FROM warmside.entries WHERE namespace = space AND key = name FOR UPDATE;
    live := FOUND AND (SELECT warmside.is_live(entry.expires_at, entry.stamps));
    IF expiry IS NULL AND entry.version IS NOT NULL THEN
        DELETE FROM warmside.entries WHERE namespace = space AND key = name;
    ELSIF live THEN
        UPDATE warmside.entries SET expires_at = expiry, stale_until = expiry + (stale_until - expires_at)
        WHERE namespace = space AND key = name;
    END IF;
    RETURN CASE WHEN live THEN entry.version ELSE 0 END;
END $$;
