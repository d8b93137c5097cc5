-- Compatible with older servers.
-- Remembered releases, and a second digest for each request.

ALTER TABLE warmside.requests
    ADD COLUMN remembered boolean NOT NULL DEFAULT false,
    ADD COLUMN legacy_request_sha256 text NOT NULL DEFAULT '';

-- Returns the record as it is afterwards, whoever has it. Its `request_sha256` is the one that the caller must match.
CREATE FUNCTION warmside.reserve(
    the_id bytea, space text, the_scope bytea, the_owner bytea, the_key bytea, the_reservation text, digest text,
    the_ttl interval, the_lease interval, retry_lapsed boolean, waiting boolean, legacy_digest text
) RETURNS warmside.requests LANGUAGE plpgsql AS $$
DECLARE
    found_row warmside.requests;
    moment timestamptz;
    is_free boolean;
    matches boolean;
BEGIN
    PERFORM warmside.take_turn(space, the_id);
    SELECT * INTO found_row FROM warmside.requests WHERE id = the_id FOR UPDATE;
    moment := clock_timestamp();
    is_free := NOT FOUND OR found_row.expires_at <= moment
        OR found_row.state = 'released' AND NOT found_row.remembered AND found_row.reservation <> the_reservation;
    matches := found_row.request_sha256 = digest
        OR legacy_digest = '' AND digest <> '' AND found_row.legacy_request_sha256 = digest;
    IF is_free OR found_row.state = 'reserved' AND matches
        AND (found_row.reservation = the_reservation OR retry_lapsed AND found_row.lapses_at <= moment)
    THEN
        DELETE FROM warmside.requests WHERE id = the_id;
        INSERT INTO warmside.requests VALUES (
            the_id, space, the_scope, the_owner, the_key, 'reserved', the_reservation, digest, the_ttl, the_lease,
            CASE WHEN is_free THEN moment ELSE found_row.first_seen_at END, moment, moment + the_lease,
            CASE WHEN retry_lapsed THEN moment + the_lease + the_ttl END, coalesce(found_row.awaited, false),
            NULL, '', false, legacy_digest
        ) RETURNING * INTO found_row;
    ELSIF matches THEN
        UPDATE warmside.requests SET last_used_at = moment, awaited = awaited OR waiting
        WHERE id = the_id RETURNING * INTO found_row;
        found_row.request_sha256 := digest;
    END IF;
    RETURN found_row;
END $$;

-- Older servers call this one.
CREATE OR REPLACE FUNCTION warmside.reserve(
    the_id bytea, space text, the_scope bytea, the_owner bytea, the_key bytea, the_reservation text, digest text,
    the_ttl interval, the_lease interval, retry_lapsed boolean, waiting boolean
) RETURNS warmside.requests LANGUAGE plpgsql AS $$
BEGIN
    RETURN warmside.reserve(
        the_id, space, the_scope, the_owner, the_key, the_reservation, digest, the_ttl, the_lease, retry_lapsed,
        waiting, ''
    );
END $$;

CREATE FUNCTION warmside.release_and_remember(the_id bytea, space text, the_reservation text)
RETURNS SETOF warmside.requests LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.settle_request(the_id, space, the_reservation, 'released', NULL, '');
    IF FOUND THEN
        RETURN QUERY UPDATE warmside.requests
        SET remembered = true, expires_at = CASE WHEN remembered THEN expires_at ELSE clock_timestamp() + ttl END
        WHERE id = the_id RETURNING *;
    END IF;
END $$;
