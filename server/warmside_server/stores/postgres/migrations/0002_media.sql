-- The latest content_deleted of each file. Generations come from the fleet's row, and so in commit order.
ALTER TABLE warmside.fleet ADD COLUMN purges bigint NOT NULL DEFAULT 0;
ALTER TABLE warmside.fleet ADD COLUMN origin_had_files boolean NOT NULL DEFAULT false;
CREATE TABLE warmside.purges (identity text PRIMARY KEY, generation bigint NOT NULL UNIQUE);

CREATE TABLE warmside.url_keys (id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY, secret bytea NOT NULL);
INSERT INTO warmside.url_keys (secret) VALUES (uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()));

-- A slot or, until it is granted, a place in the queue, which is in the order of the ids.
CREATE TABLE warmside.slots (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- NULL once the slot has been taken from its streams. It still counts, until their hosts have stopped them.
    holder bytea UNIQUE,
    viewer bytea NOT NULL,
    host text NOT NULL,
    granted boolean NOT NULL DEFAULT false,
    active_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

-- What keeps a slot: an open stream, or with id 0 a plain acquire. Its host must renew it in time.
CREATE TABLE warmside.holds (
    slot bigint REFERENCES warmside.slots ON DELETE CASCADE,
    id bigint,
    host text NOT NULL,
    path text NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (slot, id)
);

CREATE TYPE warmside.slot_rules AS (
    most integer, most_for_a_host integer, most_for_a_user integer, most_queued integer, idle interval, grace interval
);

-- Every change to slots or holds is made under this lock.
CREATE FUNCTION warmside.lock_slots() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(x'7761726D00000003'::bigint);
END $$;

CREATE FUNCTION warmside.revoke_slots(ids bigint[]) RETURNS bigint[]
LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM warmside.holds USING warmside.slots AS s
    WHERE slot = s.id AND s.id = ANY (ids) AND (holds.id = 0 OR NOT s.granted);
    UPDATE warmside.slots SET holder = NULL WHERE id = ANY (ids);
    RETURN ids;
END $$;

-- Ends what has lapsed, and grants what is free to those who may have it. Returns the ids that ended.
CREATE FUNCTION warmside.settle_slots(rules warmside.slot_rules) RETURNS bigint[]
LANGUAGE plpgsql AS $$
DECLARE
    ended bigint[];
    free integer;
    waiter warmside.slots;
BEGIN
    PERFORM warmside.lock_slots();
    DELETE FROM warmside.holds WHERE expires_at < clock_timestamp();
    SELECT warmside.revoke_slots(array_agg(id)) INTO ended FROM warmside.slots
    WHERE holder IS NOT NULL AND active_at + rules.idle < clock_timestamp();
    WITH gone AS (
        DELETE FROM warmside.slots AS s WHERE NOT EXISTS (SELECT FROM warmside.holds WHERE slot = s.id) RETURNING id
    ) SELECT ended || ARRAY(TABLE gone) INTO ended;
    SELECT rules.most - count(*) INTO free FROM warmside.slots WHERE granted;
    FOR waiter IN SELECT * FROM warmside.slots WHERE NOT granted AND free > 0 ORDER BY id LOOP
        CONTINUE WHEN (
            SELECT count(*) FILTER (WHERE host = waiter.host AND host <> '') >= rules.most_for_a_host
                OR count(*) FILTER (WHERE viewer = waiter.viewer) >= rules.most_for_a_user
            FROM warmside.slots WHERE granted
        );
        UPDATE warmside.slots SET granted = true, active_at = clock_timestamp() WHERE id = waiter.id;
        free := free - 1;
        EXIT WHEN free = 0;
    END LOOP;
    RETURN ended;
END $$;

CREATE FUNCTION warmside.take_slot(
    rules warmside.slot_rules, the_holder bytea, the_viewer bytea, the_host text, hold bigint, the_path text,
    may_queue boolean, only_renew boolean,
    OUT ended bigint[], OUT slot_id bigint, OUT is_new boolean, OUT place integer, OUT refused boolean,
    OUT active integer, OUT queued integer
) LANGUAGE plpgsql AS $$
DECLARE
    lapses timestamptz;
BEGIN
    ended := warmside.settle_slots(rules);
    lapses := CASE WHEN the_host = '' THEN 'infinity' ELSE clock_timestamp() + rules.grace END;
    UPDATE warmside.slots SET active_at = clock_timestamp() WHERE holder = the_holder RETURNING id INTO slot_id;
    is_new := NOT FOUND AND NOT only_renew;
    IF is_new THEN
        INSERT INTO warmside.slots (holder, viewer, host) VALUES (the_holder, the_viewer, the_host)
        RETURNING id INTO slot_id;
    END IF;
    IF only_renew THEN
        UPDATE warmside.holds SET host = the_host, expires_at = lapses WHERE slot = slot_id AND id = 0;
    ELSE
        INSERT INTO warmside.holds VALUES (slot_id, hold, the_host, the_path, lapses)
        ON CONFLICT (slot, id) DO UPDATE SET host = excluded.host, expires_at = excluded.expires_at;
        ended := ended || warmside.settle_slots(rules);
    END IF;
    SELECT count(*) INTO place FROM warmside.slots
    WHERE NOT granted AND id <= (SELECT id FROM warmside.slots WHERE id = slot_id AND NOT granted);
    refused := place > 0 AND NOT only_renew AND (NOT may_queue OR is_new AND place > rules.most_queued);
    IF refused THEN
        DELETE FROM warmside.holds WHERE slot = slot_id AND id = hold;
        DELETE FROM warmside.slots WHERE id = slot_id AND is_new;
    END IF;
    SELECT count(*) FILTER (WHERE granted), count(*) FILTER (WHERE NOT granted) INTO active, queued FROM warmside.slots;
END $$;

-- With a hold, ends that one, for its host has stopped the stream. Otherwise ends all of a holder's or, with
-- a path, its plain one and the streams of that file which the same name has open as a user.
CREATE FUNCTION warmside.release_slot(
    rules warmside.slot_rules, the_holder bytea, hold bigint, the_path text, OUT ended bigint[], OUT freed bigint[]
) LANGUAGE plpgsql AS $$
DECLARE
    concerned warmside.holds[];
BEGIN
    ended := warmside.settle_slots(rules);
    concerned := ARRAY(
        SELECT h FROM warmside.holds AS h JOIN warmside.slots AS s ON h.slot = s.id
        WHERE CASE
            WHEN hold IS NOT NULL THEN h.id = hold AND coalesce(s.holder, the_holder) = the_holder
            WHEN the_path IS NULL THEN s.holder = the_holder
            ELSE s.holder = the_holder AND h.id = 0 OR s.holder IS NOT NULL AND s.viewer = the_holder AND h.path = the_path
        END
    );
    freed := ARRAY(
        SELECT slot FROM warmside.holds AS h WHERE slot IN (SELECT slot FROM unnest(concerned))
        GROUP BY slot HAVING bool_and(h = ANY (concerned))
    );
    DELETE FROM warmside.holds AS h WHERE h = ANY (concerned) AND (hold IS NOT NULL OR slot <> ALL (freed));
    ended := ended || warmside.revoke_slots(freed);
    ended := ended || warmside.settle_slots(rules);
END $$;

CREATE FUNCTION warmside.keep_slots(
    rules warmside.slot_rules, the_host text, open_holds bigint[], used bigint[],
    OUT kept_holds bigint[], OUT live_slots bigint[]
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM warmside.lock_slots();
    WITH kept AS (
        UPDATE warmside.holds SET expires_at = clock_timestamp() + rules.grace
        WHERE (id = ANY (open_holds) OR id = 0 AND host = the_host)
            AND slot IN (SELECT id FROM warmside.slots WHERE holder IS NOT NULL)
        RETURNING id
    ) SELECT ARRAY(SELECT id FROM kept WHERE id <> 0) INTO kept_holds;
    WITH live AS (
        UPDATE warmside.slots SET active_at = clock_timestamp()
        WHERE id = ANY (used) AND granted AND holder IS NOT NULL RETURNING id
    ) SELECT ARRAY(TABLE live) INTO live_slots;
END $$;
