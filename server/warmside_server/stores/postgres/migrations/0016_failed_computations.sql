-- Waiters learn how many computations of a key have failed, and which tags can void the one that they wait for.

ALTER TABLE warmside.entries ADD COLUMN failures bigint NOT NULL DEFAULT 0;

DROP FUNCTION warmside.claim;

-- `state` is a warmside.v1.ClaimState. The largest bigint as `unwanted` stands for any version.
CREATE FUNCTION warmside.claim(
    space text, name bytea, unwanted bigint, token bigint, lasts_ms bigint, tags bytea[], ignore_cooldown boolean,
    OUT state integer, OUT stored_version bigint, OUT stale_ms bigint, OUT left_ms bigint, OUT reason bytea,
    OUT failure_count bigint, OUT voiding_tags bytea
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
    failure_count := entry.failures;
    voiding_tags := '';
    IF stored_version <> 0 AND entry.expires_at > moment AND unwanted NOT IN (stored_version, 9223372036854775807) THEN
        state := 1;
    ELSIF left_ms > 0 AND entry.claim IS NOT NULL
        AND (SELECT warmside.claim_stands(entry.stamps, entry.claim_stamps))
        AND (CASE WHEN entry.failure IS NULL THEN entry.claim <> token ELSE NOT ignore_cooldown END)
    THEN
        state := CASE WHEN entry.failure IS NULL THEN 3 ELSE 4 END;
        SELECT coalesce(string_agg(tag, '\xff'::bytea), '') INTO voiding_tags
        FROM warmside.stamps WHERE state = 3 AND id = ANY (entry.stamps || entry.claim_stamps);
    ELSE
        -- Another caller's claim has lapsed.
        IF entry.claim <> token AND entry.failure IS NULL THEN
            IF warmside.claim_stands(entry.stamps, entry.claim_stamps) THEN
                failure_count := failure_count + 1;
            END IF;
        END IF;
        IF stored_version = 0 THEN
            UPDATE warmside.entries
            SET version = DEFAULT, record = DEFAULT, stamps = DEFAULT, expires_at = DEFAULT, stale_until = DEFAULT
            WHERE namespace = space AND key = name AND version <> 0;
        END IF;
        UPDATE warmside.entries
        SET claim = token, claim_until = warmside.expiry(lasts_ms, true), claim_stamps = stamp_ids, failure = NULL,
            failures = failure_count
        WHERE namespace = space AND key = name;
        state := 2;
        left_ms := lasts_ms;
    END IF;
END $$;
