-- Commits that wait for a synchronous standby. Until it answers, they are invisible and keep their locks.

-- Postgres waits for a standby only if the transaction has written something. So every write changes a row here.
CREATE TABLE warmside.writers (backend integer PRIMARY KEY);

-- The last step of every write. The shared lock is held until the commit is visible. It is taken before the cutoff is
-- checked, so after the cutoff, a write either holds that lock or will never be committed.
CREATE FUNCTION warmside.begin_commit(cutoff bigint) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock_shared(x'7761726D00000004'::bigint);
    -- A retry may change nothing, because it finds the work of an attempt that has not reached the standby.
    IF current_setting('synchronous_standby_names') <> '' THEN
        INSERT INTO warmside.writers VALUES (pg_backend_pid() % 16384)
        ON CONFLICT (backend) DO UPDATE SET backend = excluded.backend;
    END IF;
    RETURN warmside.within(cutoff);
END $$;

-- Returns when every commit that had begun is visible. Later commits prove nothing, because they may wake first.
CREATE FUNCTION warmside.wait_for_commits() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(x'7761726D00000004'::bigint);
    RAISE 'this releases the lock';
EXCEPTION WHEN raise_exception THEN
    RETURN;
END $$;

-- Voids the stamps of these tags. The insert waits for a stamp that an earlier write has made, but not yet committed.
CREATE FUNCTION warmside.void(space text, tags bytea[]) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    unused bigint[];
BEGIN
    WITH made AS (
        INSERT INTO warmside.stamps (namespace, tag, keep_until)
        SELECT space, name, now() FROM unnest(tags) AS name ORDER BY name ON CONFLICT DO NOTHING RETURNING id
    ) SELECT ARRAY(TABLE made) INTO unused;
    DELETE FROM warmside.stamps WHERE id = ANY (unused);
    UPDATE warmside.stamps SET voided = true WHERE namespace = space AND tag = ANY (tags) AND NOT voided;
    RETURN true;
END $$;
