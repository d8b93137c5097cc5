-- Locks, idempotency records and counters. Each change is one statement, so a server that freezes holds nothing.
-- A repeat of a change writes again, and so waits for a synchronous standby as the first attempt had to.

CREATE FUNCTION warmside.take_turn(space text, name bytea) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(x'7761726D'::integer, hashtext(space || encode(name, 'hex')));
END $$;

CREATE SEQUENCE warmside.tokens;

CREATE TABLE warmside.locks (
    namespace text COLLATE "C",
    key bytea,
    owner bytea NOT NULL,
    token bigint NOT NULL UNIQUE,
    ttl interval NOT NULL,
    acquired_at timestamptz NOT NULL,
    expires_at timestamptz NOT NULL,
    request_id text NOT NULL,
    PRIMARY KEY (namespace, key)
);

-- In the order of the ids. A crash empties it, and the waiters queue again.
CREATE UNLOGGED TABLE warmside.lock_waiters (
    id bigint GENERATED ALWAYS AS IDENTITY,
    namespace text COLLATE "C",
    key bytea,
    request_id text,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (namespace, key, request_id)
);

CREATE FUNCTION warmside.first_waiter(space text, name bytea) RETURNS text
LANGUAGE plpgsql AS $$
BEGIN
    RETURN (
        SELECT request_id FROM warmside.lock_waiters
        WHERE namespace = space AND key = name AND expires_at > clock_timestamp() ORDER BY id LIMIT 1
    );
END $$;

-- `held` is the lock as it is afterwards, whoever has it. With a `place_lasts`, a refused caller is queued.
CREATE FUNCTION warmside.acquire_lock(
    space text, name bytea, the_owner bytea, the_request text, the_ttl interval, place_lasts interval, room integer,
    OUT held warmside.locks, OUT time_left interval, OUT queued boolean
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.take_turn(space, name);
    SELECT * INTO held FROM warmside.locks WHERE namespace = space AND key = name AND expires_at > clock_timestamp();
    queued := false;
    IF held.request_id = the_request THEN
        UPDATE warmside.locks SET expires_at = clock_timestamp() + ttl WHERE token = held.token RETURNING * INTO held;
    ELSIF held.token IS NULL AND coalesce(warmside.first_waiter(space, name) = the_request, true) THEN
        DELETE FROM warmside.locks WHERE namespace = space AND key = name;
        INSERT INTO warmside.locks VALUES (
            space, name, the_owner, nextval('warmside.tokens'), the_ttl,
            clock_timestamp(), clock_timestamp() + the_ttl, the_request
        ) RETURNING * INTO held;
    ELSIF place_lasts IS NOT NULL THEN
        UPDATE warmside.lock_waiters SET expires_at = clock_timestamp() + place_lasts
        WHERE namespace = space AND key = name AND request_id = the_request;
        IF NOT FOUND THEN
            INSERT INTO warmside.lock_waiters (namespace, key, request_id, expires_at)
            SELECT space, name, the_request, clock_timestamp() + place_lasts FROM warmside.lock_waiters
            WHERE namespace = space AND key = name AND expires_at > clock_timestamp() HAVING count(*) < room;
        END IF;
        queued := FOUND;
    END IF;
    IF held.request_id = the_request THEN
        DELETE FROM warmside.lock_waiters WHERE namespace = space AND key = name AND request_id = the_request;
    END IF;
    time_left := held.expires_at - clock_timestamp();
END $$;

CREATE FUNCTION warmside.renew_lock(space text, name bytea, the_owner bytea, the_token bigint, the_ttl interval)
RETURNS SETOF warmside.locks LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.take_turn(space, name);
    RETURN QUERY UPDATE warmside.locks
    SET ttl = coalesce(the_ttl, ttl), expires_at = clock_timestamp() + coalesce(the_ttl, ttl)
    WHERE namespace = space AND key = name AND owner = the_owner AND token = the_token
        AND expires_at > clock_timestamp()
    RETURNING *;
END $$;

CREATE FUNCTION warmside.release_lock(
    space text, name bytea, the_owner bytea, the_token bigint, OUT released boolean, OUT successor text
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.take_turn(space, name);
    DELETE FROM warmside.locks
    WHERE namespace = space AND key = name AND owner = the_owner AND token = the_token
        AND expires_at > clock_timestamp();
    released := FOUND;
    successor := warmside.first_waiter(space, name);
END $$;

-- Undoes the statement that calls it, unless the token holds its lock. No successor gets that before the commit.
CREATE FUNCTION warmside.check_token(the_token bigint) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM warmside.locks WHERE token = the_token AND expires_at > clock_timestamp() FOR KEY SHARE;
    IF NOT FOUND THEN
        RAISE 'the fencing token % is outdated, so nothing was written', the_token USING ERRCODE = 'WS001';
    END IF;
    RETURN true;
END $$;

CREATE TABLE warmside.requests (
    -- The SHA-256 of the next four, which together can be too long for an index.
    id bytea PRIMARY KEY,
    namespace text COLLATE "C" NOT NULL,
    scope bytea NOT NULL,
    owner bytea NOT NULL,
    key bytea NOT NULL,
    -- A released row stays for a while, so that a late copy of its Reserve cannot take the key again.
    state text NOT NULL CHECK (state IN ('reserved', 'finalized', 'released')),
    reservation text NOT NULL,
    request_sha256 text NOT NULL,
    ttl interval NOT NULL,
    lease interval NOT NULL,
    first_seen_at timestamptz NOT NULL,
    last_used_at timestamptz NOT NULL,
    lapses_at timestamptz NOT NULL,
    -- NULL for a reservation that is to block until somebody settles it.
    expires_at timestamptz,
    awaited boolean NOT NULL DEFAULT false,
    -- A record, as values have.
    response bytea,
    response_sha256 text NOT NULL DEFAULT ''
);
CREATE INDEX ON warmside.requests (expires_at);
CREATE INDEX ON warmside.requests (namespace, first_seen_at) WHERE state = 'reserved';

-- Returns the record as it is afterwards, whoever has it.
CREATE FUNCTION warmside.reserve(
    the_id bytea, space text, the_scope bytea, the_owner bytea, the_key bytea, the_reservation text, digest text,
    the_ttl interval, the_lease interval, retry_lapsed boolean, waiting boolean
) RETURNS warmside.requests LANGUAGE plpgsql AS $$
DECLARE
    found_row warmside.requests;
    moment timestamptz;
    is_free boolean;
BEGIN
    PERFORM warmside.take_turn(space, the_id);
    SELECT * INTO found_row FROM warmside.requests WHERE id = the_id FOR UPDATE;
    moment := clock_timestamp();
    is_free := NOT FOUND OR found_row.expires_at <= moment
        OR found_row.state = 'released' AND found_row.reservation <> the_reservation;
    IF is_free OR found_row.state = 'reserved' AND found_row.request_sha256 = digest
        AND (found_row.reservation = the_reservation OR retry_lapsed AND found_row.lapses_at <= moment)
    THEN
        DELETE FROM warmside.requests WHERE id = the_id;
        INSERT INTO warmside.requests VALUES (
            the_id, space, the_scope, the_owner, the_key, 'reserved', the_reservation, digest, the_ttl, the_lease,
            CASE WHEN is_free THEN moment ELSE found_row.first_seen_at END, moment, moment + the_lease,
            CASE WHEN retry_lapsed THEN moment + the_lease + the_ttl END, coalesce(found_row.awaited, false)
        ) RETURNING * INTO found_row;
    ELSIF found_row.request_sha256 = digest THEN
        UPDATE warmside.requests SET last_used_at = moment, awaited = awaited OR waiting
        WHERE id = the_id RETURNING * INTO found_row;
    END IF;
    RETURN found_row;
END $$;

-- Renews, finalizes or releases a reservation: the given one or, with NULL, any that has lapsed.
CREATE FUNCTION warmside.settle_request(
    the_id bytea, space text, the_reservation text, new_state text, new_response bytea, digest text
) RETURNS SETOF warmside.requests LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.take_turn(space, the_id);
    RETURN QUERY UPDATE warmside.requests
    SET state = new_state, reservation = coalesce(the_reservation, ''), last_used_at = clock_timestamp(),
        lapses_at = clock_timestamp() + lease, response = new_response, response_sha256 = digest,
        expires_at = clock_timestamp() + CASE
            WHEN new_state = 'finalized' THEN ttl
            WHEN new_state = 'released' THEN interval '1 hour'
            WHEN expires_at IS NOT NULL THEN lease + ttl
        END
    WHERE id = the_id AND state = 'reserved' AND coalesce(reservation = the_reservation, lapses_at <= clock_timestamp())
    RETURNING *;
    IF NOT FOUND THEN
        RETURN QUERY UPDATE warmside.requests SET last_used_at = clock_timestamp()
        WHERE id = the_id AND state = new_state AND reservation = the_reservation RETURNING *;
    END IF;
END $$;

CREATE TABLE warmside.counters (
    namespace text COLLATE "C",
    key bytea,
    window_id bigint GENERATED ALWAYS AS IDENTITY,
    count bigint NOT NULL,
    expires_at timestamptz,
    PRIMARY KEY (namespace, key)
);
CREATE INDEX ON warmside.counters (expires_at);

CREATE TABLE warmside.receipts (
    -- The SHA-256 of the namespace, the key and the request id.
    id bytea PRIMARY KEY,
    -- What was asked: an increment, a refund (negative; 0 for that of one increment) or a reset (NULL).
    amount bigint,
    window_id bigint,
    count bigint NOT NULL,
    expires_at timestamptz NOT NULL
);
CREATE INDEX ON warmside.receipts (expires_at);

-- `outcome` is 'done', 'replayed', 'refused' or 'mismatch'. `amount` is as in a receipt.
CREATE FUNCTION warmside.count(
    space text, name bytea, the_amount bigint, most bigint, ttl interval, receipt_id bytea, keep_for interval,
    refunded_id bytea, OUT outcome text, OUT total bigint, OUT resets_at timestamptz
) LANGUAGE plpgsql AS $$
DECLARE
    counter warmside.counters;
    receipt warmside.receipts;
    change bigint := the_amount;
BEGIN
    PERFORM warmside.take_turn(space, name);
    DELETE FROM warmside.counters WHERE namespace = space AND key = name AND expires_at <= clock_timestamp();
    SELECT * INTO counter FROM warmside.counters WHERE namespace = space AND key = name FOR UPDATE;
    SELECT 'done', coalesce(counter.count, 0), counter.expires_at INTO outcome, total, resets_at;

    UPDATE warmside.receipts SET amount = amount WHERE id = receipt_id AND expires_at > clock_timestamp()
    RETURNING * INTO receipt;
    IF FOUND THEN
        total := receipt.count;
        outcome := CASE WHEN receipt.amount IS DISTINCT FROM the_amount THEN 'mismatch' ELSE 'replayed' END;
        RETURN;
    ELSIF total + change > most THEN
        outcome := 'refused';
        RETURN;
    ELSIF refunded_id IS NOT NULL THEN
        DELETE FROM warmside.receipts WHERE id = refunded_id AND amount > 0 RETURNING * INTO receipt;
        change := CASE WHEN receipt.window_id = counter.window_id THEN -receipt.amount ELSE 0 END;
    END IF;

    total := greatest(0, total + change);
    IF total = 0 THEN
        DELETE FROM warmside.counters WHERE namespace = space AND key = name;
        resets_at := NULL;
    ELSE
        INSERT INTO warmside.counters (namespace, key, count, expires_at)
        VALUES (space, name, total, clock_timestamp() + ttl)
        ON CONFLICT (namespace, key) DO UPDATE SET count = total RETURNING * INTO counter;
        resets_at := counter.expires_at;
    END IF;
    IF receipt_id IS NOT NULL THEN
        DELETE FROM warmside.receipts WHERE id = receipt_id;
        INSERT INTO warmside.receipts
        VALUES (receipt_id, the_amount, counter.window_id, total, clock_timestamp() + keep_for);
    END IF;
END $$;
