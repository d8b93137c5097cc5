-- Compatible with older servers.
-- Grace, the load of each server, old keyspaces, and the owners of slots.

ALTER TABLE warmside.servers
    ADD COLUMN grants_grace boolean NOT NULL DEFAULT false,
    -- For this long after `renewed_at`, the server may renew its lease without Postgres, but only with a grant from
    -- each of `granters`, and while its ticket is in the Redis of `redis_identity`.
    ADD COLUMN grace_seconds double precision NOT NULL DEFAULT 0,
    ADD COLUMN renewed_at timestamptz NOT NULL DEFAULT now(),
    ADD COLUMN granters text[] NOT NULL DEFAULT '{}',
    ADD COLUMN redis_identity text NOT NULL DEFAULT '',
    -- Lets a server on the same machine see that this one has ended.
    ADD COLUMN process text NOT NULL DEFAULT '',
    -- NULL while it should get no more.
    ADD COLUMN sidecars integer;

-- An older server knows nothing of grace. A newer one sets `grace_seconds` to 0 before it removes a row.
CREATE FUNCTION warmside.keep_while_in_grace() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    RETURN CASE WHEN OLD.grace_seconds = 0
        OR extract(epoch FROM clock_timestamp() - OLD.renewed_at) > OLD.grace_seconds + 2 * OLD.lease_seconds THEN OLD END;
END $$;
CREATE TRIGGER keep_while_in_grace BEFORE DELETE ON warmside.servers
FOR EACH ROW EXECUTE FUNCTION warmside.keep_while_in_grace();

-- `redis_identity` with more detail. An older server leaves it behind when it begins an epoch.
ALTER TABLE warmside.fleet ADD COLUMN redis_details text NOT NULL DEFAULT '';

-- A row outlasts its sweep, because a snapshot can bring the keys back in a later epoch.
CREATE TABLE warmside.old_keyspaces (
    keyspace text PRIMARY KEY,
    swept_in_epoch bigint NOT NULL DEFAULT 0,
    expires_at timestamptz NOT NULL DEFAULT now() + interval '400 days'
);

CREATE FUNCTION warmside.note_old_keyspace() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO warmside.old_keyspaces (keyspace) VALUES (OLD.keyspace) ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;
CREATE TRIGGER note_old_keyspace AFTER UPDATE OF keyspace ON warmside.fleet
FOR EACH ROW WHEN (OLD.keyspace NOT IN ('', NEW.keyspace)) EXECUTE FUNCTION warmside.note_old_keyspace();

-- The name of the token that took the hold. Empty if an older server granted it.
ALTER TABLE warmside.holds ADD COLUMN owner text NOT NULL DEFAULT '';

-- Like take_slot. With `only_own`, another token's hold stays as it is, because moving it to another host could end it.
CREATE FUNCTION warmside.take_slot_as(
    token text, only_own boolean, rules warmside.slot_rules, the_holder bytea, the_viewer bytea, the_host text,
    hold bigint, the_path text, may_queue boolean, only_renew boolean,
    OUT ended bigint[], OUT slot_id bigint, OUT is_new boolean, OUT place integer, OUT refused boolean,
    OUT active integer, OUT queued integer
) LANGUAGE plpgsql AS $$
DECLARE
    settled bigint[];
    theirs warmside.holds;
BEGIN
    IF only_own THEN
        settled := warmside.settle_slots(rules);
        SELECT h.* INTO theirs FROM warmside.holds AS h JOIN warmside.slots AS s ON h.slot = s.id
        WHERE s.holder = the_holder AND h.id = CASE WHEN only_renew THEN 0 ELSE hold END AND h.owner NOT IN ('', token);
    END IF;
    SELECT * INTO ended, slot_id, is_new, place, refused, active, queued FROM warmside.take_slot(
        rules, the_holder, the_viewer, the_host, hold, the_path, may_queue, only_renew OR theirs.slot IS NOT NULL
    );
    ended := settled || ended;
    IF theirs.slot IS NOT NULL THEN
        UPDATE warmside.holds SET host = theirs.host, expires_at = theirs.expires_at
        WHERE slot = theirs.slot AND id = theirs.id;
    ELSIF NOT only_renew THEN
        UPDATE warmside.holds SET owner = token WHERE slot = slot_id AND id = hold AND owner = '';
    END IF;
END $$;

-- Like release_slot. With a token, it ends only that token's holds, and says whether there were others.
CREATE FUNCTION warmside.release_slot_as(
    token text, rules warmside.slot_rules, the_holder bytea, hold bigint, the_path text,
    OUT ended bigint[], OUT freed bigint[], OUT was_refused boolean
) LANGUAGE plpgsql AS $$
DECLARE
    named warmside.holds[];
    concerned warmside.holds[];
BEGIN
    ended := warmside.settle_slots(rules);
    named := ARRAY(
        SELECT h FROM warmside.holds AS h JOIN warmside.slots AS s ON h.slot = s.id
        WHERE CASE
            WHEN hold IS NOT NULL THEN h.id = hold AND coalesce(s.holder, the_holder) = the_holder
            WHEN the_path IS NULL THEN s.holder = the_holder
            ELSE s.holder = the_holder AND h.id = 0 OR s.holder IS NOT NULL AND s.viewer = the_holder AND h.path = the_path
        END
    );
    concerned := ARRAY(SELECT h::warmside.holds FROM unnest(named) AS h WHERE token IS NULL OR h.owner IN ('', token));
    was_refused := cardinality(named) > 0 AND cardinality(concerned) = 0;
    freed := ARRAY(
        SELECT slot FROM warmside.holds AS h WHERE slot IN (SELECT slot FROM unnest(concerned))
        GROUP BY slot HAVING bool_and(h = ANY (concerned))
    );
    DELETE FROM warmside.holds AS h WHERE h = ANY (concerned) AND (hold IS NOT NULL OR slot <> ALL (freed));
    ended := ended || warmside.revoke_slots(freed);
    ended := ended || warmside.settle_slots(rules);
END $$;
