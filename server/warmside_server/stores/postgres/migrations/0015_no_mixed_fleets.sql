-- Removes what let servers of different releases run together.

DROP FUNCTION warmside.release_slot;
DROP TRIGGER keep_while_in_grace ON warmside.servers;
DROP FUNCTION warmside.keep_while_in_grace;

-- A server of schema 5 wrote only `redis_identity`, so the details may be empty, or those of an earlier epoch.
UPDATE warmside.fleet SET redis_details = regexp_replace(redis_identity, '([^,]+)', '\1/0', 'g')
WHERE regexp_replace(redis_details, '/\d+(,|$)', '\1', 'g') <> redis_identity;
