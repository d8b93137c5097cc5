-- Counters that count once for all the attempts at one piece of work, and refunds that keep to their window.
-- Also withdrawals, by which a caller that has gone gives back whatever it was granted.

-- A request to acquire something has an id, and so has each call that carries it. Either can be withdrawn. The row here
-- refuses a call that its withdrawal has overtaken. The `name` is that of the lock, record, holder or counter.
CREATE TABLE warmside.withdrawals (id bytea PRIMARY KEY, expires_at timestamptz NOT NULL);
CREATE INDEX ON warmside.withdrawals (expires_at);

CREATE FUNCTION warmside.withdrawal_id(space text, name bytea, the_id text) RETURNS bytea
LANGUAGE sql STABLE AS $$
    SELECT sha256(sha256(name) || convert_to(space || ' ' || the_id, 'UTF8'))
$$;

-- The callers of these two hold the lock under which the named thing changes.
CREATE FUNCTION warmside.note_withdrawal(space text, name bytea, the_id text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO warmside.withdrawals
    VALUES (warmside.withdrawal_id(space, name, the_id), clock_timestamp() + interval '1 hour')
    ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at;
END $$;

CREATE FUNCTION warmside.refuse_if_withdrawn(space text, name bytea, the_request text, the_call text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM warmside.withdrawals
    WHERE id IN (warmside.withdrawal_id(space, name, the_request), warmside.withdrawal_id(space, name, the_call));
    IF FOUND THEN
        RAISE 'this request has been withdrawn; make a new one' USING ERRCODE = 'WS002';
    END IF;
END $$;

-- A grant lists the calls that were answered with it, and ends when all of them are withdrawn. So a call that has gone
-- takes nothing from its retry, or from another caller with the same grant. Each entry is a request's id and a call's,
-- with a tab between them. The list has room for 16. A NULL in it stands for any other calls, such as those of an
-- earlier release, and cannot be withdrawn.
ALTER TABLE warmside.locks ADD COLUMN calls text[] NOT NULL DEFAULT '{NULL}';
ALTER TABLE warmside.holds ADD COLUMN calls text[] NOT NULL DEFAULT '{NULL}';
ALTER TABLE warmside.requests ADD COLUMN calls text[] NOT NULL DEFAULT '{NULL}';
ALTER TABLE warmside.locks ALTER calls SET DEFAULT '{}';
ALTER TABLE warmside.holds ALTER calls SET DEFAULT '{}';
ALTER TABLE warmside.requests ALTER calls SET DEFAULT '{}';

-- In a full list, further calls of one request share an entry, which only the request's id can withdraw.
CREATE FUNCTION warmside.with_call(calls text[], the_request text, the_call text) RETURNS text[]
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE
        WHEN cardinality(calls) < 16 THEN calls || (the_request || E'\t' || the_call)
        WHEN the_request = ANY (calls) THEN calls
        WHEN cardinality(calls) = 16 THEN calls || the_request
        ELSE array_append(array_remove(calls, NULL), NULL)
    END
$$;

CREATE FUNCTION warmside.without_calls(calls text[], the_id text) RETURNS text[]
LANGUAGE sql IMMUTABLE AS $$
    SELECT ARRAY(SELECT entry FROM unnest(calls) AS entry WHERE entry IS NULL OR the_id <> ALL (string_to_array(entry, E'\t')))
$$;

CREATE FUNCTION warmside.are_all_of(calls text[], the_id text) RETURNS boolean
LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(calls <> '{}', false) AND warmside.without_calls(calls, the_id) = '{}'
$$;

-- A run is the work for a key, from its first reservation until its record expires. Each reservation is an attempt.
ALTER TABLE warmside.requests
    ADD COLUMN run text NOT NULL DEFAULT '',
    ADD COLUMN attempt integer NOT NULL DEFAULT 0,
    -- Whether this reservation has replaced a lapsed one, and when that would have expired.
    ADD COLUMN was_taken_over boolean NOT NULL DEFAULT false,
    ADD COLUMN lapsed_expires_at timestamptz;

DROP FUNCTION warmside.reserve(bytea, text, bytea, bytea, bytea, text, text, interval, interval, boolean, boolean);

-- Returns the record as it is afterwards, whoever has it. Its `request_sha256` is the one that the caller must match.
CREATE OR REPLACE FUNCTION warmside.reserve(
    the_id bytea, space text, the_scope bytea, the_owner bytea, the_key bytea, the_reservation text, digest text,
    the_ttl interval, the_lease interval, retry_lapsed boolean, waiting boolean, legacy_digest text,
    the_call text, resume boolean
) RETURNS warmside.requests LANGUAGE plpgsql AS $$
DECLARE
    found_row warmside.requests;
    moment timestamptz;
    is_released boolean;
    matches boolean;
    expiry timestamptz;
    only_this_call text[] := warmside.with_call('{}', the_reservation, the_call);
    is_repeat boolean;
BEGIN
    PERFORM warmside.take_turn(space, the_id);
    PERFORM warmside.refuse_if_withdrawn(space, the_id, the_reservation, the_call);
    SELECT * INTO found_row FROM warmside.requests WHERE id = the_id FOR UPDATE;
    moment := clock_timestamp();
    expiry := CASE WHEN retry_lapsed THEN moment + the_lease + the_ttl END;
    is_released := found_row.state = 'released' AND NOT found_row.remembered
        AND found_row.reservation <> the_reservation;
    is_repeat := found_row.reservation = the_reservation;
    matches := found_row.request_sha256 = digest
        OR legacy_digest = '' AND digest <> '' AND found_row.legacy_request_sha256 = digest;
    IF NOT FOUND OR found_row.expires_at <= moment OR is_released AND found_row.last_used_at + found_row.ttl <= moment
    THEN
        DELETE FROM warmside.requests WHERE id = the_id;
        INSERT INTO warmside.requests (
            id, namespace, scope, owner, key, state, reservation, request_sha256, legacy_request_sha256, ttl, lease,
            first_seen_at, last_used_at, lapses_at, expires_at, awaited, run, calls
        ) VALUES (
            the_id, space, the_scope, the_owner, the_key, 'reserved', the_reservation, digest, legacy_digest, the_ttl,
            the_lease, moment, moment, moment + the_lease, expiry, coalesce(found_row.awaited, false), gen_random_uuid(),
            only_this_call
        ) RETURNING * INTO found_row;
    ELSIF is_released OR found_row.state = 'reserved' AND matches
        AND (is_repeat OR retry_lapsed AND found_row.lapses_at <= moment)
    THEN
        UPDATE warmside.requests
        SET state = 'reserved', reservation = the_reservation, request_sha256 = digest,
            legacy_request_sha256 = legacy_digest, ttl = the_ttl, lease = the_lease,
            first_seen_at = CASE WHEN is_released THEN moment ELSE first_seen_at END, last_used_at = moment,
            lapses_at = moment + the_lease, expires_at = expiry,
            attempt = attempt + (NOT is_repeat)::integer,
            calls = CASE WHEN is_repeat THEN warmside.with_call(calls, the_reservation, the_call) ELSE only_this_call END,
            was_taken_over = CASE WHEN is_repeat THEN was_taken_over ELSE NOT is_released END,
            lapsed_expires_at = CASE WHEN is_repeat THEN lapsed_expires_at ELSE expires_at END
        WHERE id = the_id RETURNING * INTO found_row;
    ELSIF matches THEN
        UPDATE warmside.requests SET last_used_at = moment, awaited = awaited OR waiting,
            calls = CASE WHEN resume AND state = 'reserved' AND lapses_at > now()
                THEN warmside.with_call(calls, the_reservation, the_call) ELSE calls END
        WHERE id = the_id RETURNING * INTO found_row;
        found_row.request_sha256 := digest;
    END IF;
    RETURN found_row;
END $$;

-- Renews, finalizes or releases a reservation: the given one or, with NULL, any that has lapsed.
-- A released row keeps its run for the `ttl`, and stays for at least an hour.
CREATE OR REPLACE FUNCTION warmside.settle_request(
    the_id bytea, space text, the_reservation text, new_state text, new_response bytea, digest text
) RETURNS SETOF warmside.requests LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.take_turn(space, the_id);
    RETURN QUERY UPDATE warmside.requests
    SET state = new_state, reservation = coalesce(the_reservation, ''), last_used_at = clock_timestamp(),
        lapses_at = clock_timestamp() + lease, response = new_response, response_sha256 = digest,
        expires_at = clock_timestamp() + CASE
            WHEN new_state = 'finalized' THEN ttl
            WHEN new_state = 'released' THEN greatest(ttl, interval '1 hour')
            WHEN expires_at IS NOT NULL THEN lease + ttl
        END
    WHERE id = the_id AND state = 'reserved' AND coalesce(reservation = the_reservation, lapses_at <= clock_timestamp())
    RETURNING *;
    IF NOT FOUND THEN
        RETURN QUERY UPDATE warmside.requests SET last_used_at = clock_timestamp()
        WHERE id = the_id AND state = new_state AND reservation = the_reservation RETURNING *;
    END IF;
END $$;

-- Lets a reservation lapse now. It loses its id, so that a renewal which is still on its way cannot revive it.
CREATE FUNCTION warmside.give_up(the_id bytea, space text, the_reservation text)
RETURNS SETOF warmside.requests LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.settle_request(the_id, space, the_reservation, 'reserved', NULL, '');
    IF FOUND THEN
        RETURN QUERY UPDATE warmside.requests SET reservation = '', calls = '{}', lapses_at = now()
        WHERE id = the_id RETURNING *;
    END IF;
END $$;

-- What all the attempts of one run have done to one counter.
--
-- The attempts are matched by their sums, and not call by call, because a retry may make its changes in another order,
-- and a function may undo its own change when it fails. A new attempt has the `net` of the earlier ones as its `credit`.
-- A change in the same direction uses up that credit first, and only the rest of it reaches the counter.
CREATE TABLE warmside.tallies (
    -- The SHA-256 of the namespace, the key, the run and the request's digest.
    id bytea PRIMARY KEY,
    record bytea REFERENCES warmside.requests ON DELETE CASCADE,
    -- Set instead of `record`, if that is in another deployment.
    expires_at timestamptz,
    -- The latest one that has come here. Earlier ones are refused.
    attempt integer NOT NULL,
    net bigint NOT NULL DEFAULT 0,
    credit bigint NOT NULL DEFAULT 0,
    -- Of the last change that reached the counter.
    window_id bigint,
    has_reset boolean NOT NULL DEFAULT false,
    -- The last attempt that has made a change.
    changed_by integer
);
CREATE INDEX ON warmside.tallies (record);
CREATE INDEX ON warmside.tallies (expires_at) WHERE expires_at IS NOT NULL;

ALTER TABLE warmside.receipts
    -- The call that made the change. NULL once another call has been answered with it, and so relies on it.
    ADD COLUMN call_id text,
    -- The receipt is kept for at least as long as this.
    ADD COLUMN tally bytea REFERENCES warmside.tallies ON DELETE SET NULL,
    -- The sum of its attempt's changes up to this one, by which a retry finds its first count. NULL with a request id.
    ADD COLUMN running_sum bigint;
DROP INDEX warmside.receipts_expires_at_idx;
CREATE INDEX ON warmside.receipts (expires_at) WHERE tally IS NULL;
CREATE INDEX ON warmside.receipts (tally, running_sum) WHERE tally IS NOT NULL;

ALTER TABLE warmside.counters
    -- The row outlasts its window, which ends at `expires_at`, for as long as a late refund is expected.
    ADD COLUMN kept_until timestamptz,
    -- Until then, a refund that names no window may be meant for an earlier one.
    ADD COLUMN ambiguous_until timestamptz;
UPDATE warmside.counters SET kept_until = expires_at + interval '1 day' WHERE expires_at IS NOT NULL;
DROP INDEX warmside.counters_expires_at_idx;
CREATE INDEX ON warmside.counters (kept_until);

-- Returns the tally as this attempt finds it. The caller has the counter's turn.
CREATE FUNCTION warmside.join_tally(the_id bytea, the_record bytea, the_attempt integer)
RETURNS warmside.tallies LANGUAGE plpgsql AS $$
DECLARE
    tally warmside.tallies;
BEGIN
    SELECT id INTO the_record FROM warmside.requests WHERE id = the_record FOR KEY SHARE;
    INSERT INTO warmside.tallies AS t (id, record, expires_at, attempt)
    VALUES (the_id, the_record, CASE WHEN the_record IS NULL THEN now() + interval '30 days' END, the_attempt)
    ON CONFLICT (id) DO UPDATE
    SET attempt = greatest(t.attempt, the_attempt), expires_at = excluded.expires_at,
        credit = CASE WHEN t.attempt < the_attempt THEN t.net ELSE t.credit END
    RETURNING * INTO tally;
    RETURN tally;
END $$;

-- Adds to a counter or, with NULL, resets it. `counter` is its open window, before and afterwards, or NULL for none.
CREATE FUNCTION warmside.change_counter(
    space text, name bytea, change bigint, ttl interval, INOUT counter warmside.counters
) LANGUAGE plpgsql AS $$
DECLARE
    moment timestamptz := clock_timestamp();
    last_kept_until timestamptz;
BEGIN
    IF counter.count IS NULL AND change > 0 THEN
        DELETE FROM warmside.counters WHERE namespace = space AND key = name RETURNING kept_until INTO last_kept_until;
        INSERT INTO warmside.counters (namespace, key, count, expires_at, kept_until, ambiguous_until) VALUES (
            space, name, change, moment + ttl,
            CASE WHEN ttl IS NOT NULL THEN greatest(moment + ttl + greatest(ttl, '1 day'), last_kept_until) END,
            last_kept_until
        ) RETURNING * INTO counter;
    ELSIF counter.count + change > 0 THEN
        UPDATE warmside.counters SET count = count + change WHERE namespace = space AND key = name
        RETURNING * INTO counter;
    ELSIF counter.count IS NOT NULL THEN
        -- After a reset, refunds may still come. After refunds have emptied the window, none is left to come.
        UPDATE warmside.counters SET count = 0, expires_at = moment,
            kept_until = greatest(ambiguous_until, moment, CASE WHEN change IS NULL THEN moment + '1 day' END)
        WHERE namespace = space AND key = name;
        counter := NULL;
    END IF;
END $$;

DROP FUNCTION warmside.count;

-- `the_amount` is as in a receipt. A refund has a `refunded_id`, maybe with the `only_call` that may have used it, or
-- an amount, maybe with `the_window`. `is_named` says that the receipt is for a request id, and not for one call.
--
-- `outcome` is 'done' or 'replayed', or says why nothing was done: 'refused' by the limit, a 'mismatch' with the
-- receipt, 'superseded' by a later attempt, or 'ambiguous' for a refund that needs its window.
CREATE FUNCTION warmside.count(
    space text, name bytea, the_amount bigint, most bigint, ttl interval,
    refunded_id bytea, only_call text, the_window bigint,
    receipt_id bytea, is_named boolean, the_call text, keep_for interval,
    tally_id bytea, the_record bytea, the_attempt integer,
    OUT outcome text, OUT total bigint, OUT resets_at timestamptz, OUT in_window bigint
) LANGUAGE plpgsql AS $$
DECLARE
    counter warmside.counters;
    receipt warmside.receipts;
    sums warmside.tallies;
    change bigint := the_amount;
    covered bigint := 0;
    is_summed boolean := tally_id IS NOT NULL AND NOT is_named;
BEGIN
    PERFORM warmside.take_turn(space, name);
    PERFORM warmside.refuse_if_withdrawn(space, name, the_call, the_call);
    IF tally_id IS NOT NULL THEN
        sums := warmside.join_tally(tally_id, the_record, the_attempt);
    END IF;
    SELECT * INTO counter FROM warmside.counters
    WHERE namespace = space AND key = name AND count > 0 AND coalesce(expires_at > clock_timestamp(), true) FOR UPDATE;
    SELECT 'done', coalesce(counter.count, 0), counter.expires_at, counter.window_id
    INTO outcome, total, resets_at, in_window;
    IF sums.attempt > the_attempt THEN
        outcome := 'superseded';
        RETURN;
    END IF;

    UPDATE warmside.receipts
    SET call_id = CASE WHEN call_id = the_call OR amount IS DISTINCT FROM the_amount THEN call_id END,
        tally = coalesce(tally, tally_id)
    WHERE id = receipt_id AND (expires_at > clock_timestamp() OR tally = tally_id) RETURNING * INTO receipt;
    IF FOUND THEN
        outcome := CASE WHEN receipt.amount IS DISTINCT FROM the_amount THEN 'mismatch' ELSE 'replayed' END;
        SELECT receipt.count, receipt.window_id INTO total, in_window;
        RETURN;
    END IF;

    IF is_summed AND sign(the_amount) * sign(sums.credit) > 0 THEN
        covered := sign(the_amount)::bigint * least(abs(the_amount), abs(sums.credit));
    END IF;
    IF covered <> 0 AND covered = the_amount THEN
        SELECT * INTO receipt FROM warmside.receipts
        WHERE tally = tally_id AND running_sum = sums.net - sums.credit + the_amount AND amount = the_amount
        ORDER BY expires_at DESC LIMIT 1;
        SELECT 'replayed', coalesce(receipt.count, total), coalesce(receipt.window_id, sums.window_id)
        INTO outcome, total, in_window;
    ELSIF is_summed AND the_amount IS NULL AND sums.has_reset AND sums.changed_by < the_attempt THEN
        -- Only a reset that comes first is skipped. A later one has to remove what this attempt has added.
        outcome := 'replayed';
    ELSE
        IF refunded_id IS NOT NULL THEN
            DELETE FROM warmside.receipts
            WHERE id = refunded_id AND amount > 0 AND (only_call IS NULL OR call_id = only_call)
            RETURNING * INTO receipt;
            IF only_call IS NOT NULL THEN
                PERFORM warmside.note_withdrawal(space, name, only_call);
            END IF;
            change := CASE WHEN receipt.window_id = counter.window_id THEN -receipt.amount ELSE 0 END;
            IF receipt.tally = tally_id AND receipt.running_sum IS NOT NULL THEN
                sums.net := sums.net - receipt.amount;
            END IF;
        ELSIF the_window <> counter.window_id THEN
            change := 0;
        ELSIF the_amount < 0 AND the_window IS NULL AND counter.ambiguous_until > clock_timestamp() THEN
            outcome := 'ambiguous';
            RETURN;
        ELSIF the_amount < 0 OR sums.window_id = counter.window_id THEN
            -- Otherwise the covered part went with its window, and a refund of the whole would take too much.
            change := the_amount - covered;
        END IF;
        IF total + change > most THEN
            outcome := 'refused';
            RETURN;
        END IF;
        counter := warmside.change_counter(space, name, change, ttl, counter);
        SELECT coalesce(counter.count, 0), counter.expires_at, counter.window_id INTO total, resets_at, in_window;
        IF is_summed AND the_amount IS NULL THEN
            SELECT 0, 0, true INTO sums.net, sums.credit, sums.has_reset;
        ELSIF is_summed AND change <> 0 THEN
            sums.window_id := in_window;
        END IF;
    END IF;

    IF is_summed THEN
        UPDATE warmside.tallies
        SET net = sums.net + coalesce(the_amount, 0) - covered, credit = sums.credit - covered,
            window_id = sums.window_id, has_reset = sums.has_reset, changed_by = the_attempt
        WHERE id = tally_id RETURNING * INTO sums;
    END IF;
    IF receipt_id IS NOT NULL THEN
        DELETE FROM warmside.receipts WHERE id = receipt_id;
        INSERT INTO warmside.receipts VALUES (
            receipt_id, the_amount, in_window, total, clock_timestamp() + keep_for, the_call, tally_id,
            CASE WHEN is_summed THEN sums.net - sums.credit END
        );
    END IF;
END $$;

-- Like acquire_lock, unless the request or this call of it has been withdrawn.
CREATE FUNCTION warmside.acquire_lock_for(
    the_call text, space text, name bytea, the_owner bytea, the_request text, the_ttl interval, place_lasts interval,
    room integer, OUT held warmside.locks, OUT time_left interval, OUT queued boolean
) LANGUAGE plpgsql AS $$
DECLARE
    attempt record;
BEGIN
    PERFORM warmside.take_turn(space, name);
    PERFORM warmside.refuse_if_withdrawn(space, name, the_request, the_call);
    SELECT * INTO attempt FROM warmside.acquire_lock(space, name, the_owner, the_request, the_ttl, place_lasts, room);
    held := attempt.held;
    time_left := attempt.time_left;
    queued := attempt.queued;
    IF held.request_id = the_request THEN
        UPDATE warmside.locks SET calls = warmside.with_call(calls, the_request, the_call) WHERE token = held.token;
    END IF;
END $$;

-- It waits its turn, because the statement that takes the place may still be running. Returns the first waiter.
CREATE FUNCTION warmside.leave_queue(space text, name bytea, the_request text) RETURNS text
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.take_turn(space, name);
    DELETE FROM warmside.lock_waiters WHERE namespace = space AND key = name AND request_id = the_request;
    RETURN warmside.first_waiter(space, name);
END $$;

CREATE FUNCTION warmside.withdraw_lock(space text, name bytea, the_id text, OUT released boolean, OUT successor text)
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.take_turn(space, name);
    PERFORM warmside.note_withdrawal(space, name, the_id);
    DELETE FROM warmside.lock_waiters WHERE namespace = space AND key = name AND request_id = the_id;
    DELETE FROM warmside.locks WHERE namespace = space AND key = name AND expires_at > clock_timestamp()
        AND (request_id = the_id OR warmside.are_all_of(calls, the_id));
    released := FOUND;
    UPDATE warmside.locks SET calls = warmside.without_calls(calls, the_id)
    WHERE namespace = space AND key = name AND calls <> warmside.without_calls(calls, the_id);
    successor := warmside.first_waiter(space, name);
END $$;

-- Returns the record if it has lost its reservation. One that was taken over is lapsed again, and not free, because
-- the earlier worker may still have done the work.
CREATE FUNCTION warmside.withdraw_reservation(the_record bytea, space text, the_id text)
RETURNS SETOF warmside.requests LANGUAGE plpgsql AS $$
DECLARE
    found_row warmside.requests;
BEGIN
    PERFORM warmside.take_turn(space, the_record);
    PERFORM warmside.note_withdrawal(space, the_record, the_id);
    SELECT * INTO found_row FROM warmside.requests WHERE id = the_record AND state = 'reserved' FOR UPDATE;
    IF NOT warmside.are_all_of(found_row.calls, the_id) THEN
        UPDATE warmside.requests SET calls = warmside.without_calls(calls, the_id)
        WHERE id = found_row.id AND calls <> warmside.without_calls(calls, the_id);
    ELSIF found_row.was_taken_over THEN
        RETURN QUERY UPDATE warmside.requests
        SET reservation = '', calls = '{}', lapses_at = now(), expires_at = lapsed_expires_at
        WHERE id = the_record RETURNING *;
    ELSE
        -- It loses its id, so that a retry with that id may reserve again.
        PERFORM warmside.settle_request(the_record, space, found_row.reservation, 'released', NULL, '');
        RETURN QUERY UPDATE warmside.requests SET reservation = '', calls = '{}' WHERE id = the_record RETURNING *;
    END IF;
END $$;

-- Like take_slot_as, for a plain acquire, unless the request or this call of it has been withdrawn.
CREATE FUNCTION warmside.take_slot_for(
    the_request text, the_call text, token text, only_own boolean, rules warmside.slot_rules, the_holder bytea,
    the_viewer bytea, the_host text,
    OUT ended bigint[], OUT slot_id bigint, OUT is_new boolean, OUT place integer, OUT refused boolean,
    OUT active integer, OUT queued integer
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.lock_slots();
    PERFORM warmside.refuse_if_withdrawn('', the_holder, the_request, the_call);
    SELECT * INTO ended, slot_id, is_new, place, refused, active, queued
    FROM warmside.take_slot_as(token, only_own, rules, the_holder, the_viewer, the_host, 0, '', true, false);
    UPDATE warmside.holds SET calls = warmside.with_call(calls, the_request, the_call) WHERE slot = slot_id AND id = 0;
END $$;

-- Like release_slot_as, but it ends only the plain hold, and only if no other call has been answered with that.
CREATE FUNCTION warmside.withdraw_slot(
    the_id text, token text, rules warmside.slot_rules, the_holder bytea,
    OUT ended bigint[], OUT freed bigint[], OUT was_refused boolean
) LANGUAGE plpgsql AS $$
DECLARE
    plain warmside.holds;
BEGIN
    PERFORM warmside.lock_slots();
    PERFORM warmside.note_withdrawal('', the_holder, the_id);
    SELECT h.* INTO plain FROM warmside.holds AS h JOIN warmside.slots AS s ON h.slot = s.id
    WHERE s.holder = the_holder AND h.id = 0;
    IF warmside.are_all_of(plain.calls, the_id) THEN
        SELECT * INTO ended, freed, was_refused FROM warmside.release_slot_as(token, rules, the_holder, 0, NULL);
    ELSE
        UPDATE warmside.holds SET calls = warmside.without_calls(calls, the_id) WHERE slot = plain.slot AND id = 0;
    END IF;
END $$;
