-- Durable values stay until they are deleted. An entry that never expires has the `expires_at` 9999-01-01.

-- NULL if no operator has chosen a default TTL, and 0 for forever.
ALTER TABLE warmside.namespaces ALTER default_ttl_ms DROP NOT NULL;
ALTER TABLE warmside.namespaces RENAME default_ttl_ms TO chosen_ttl_ms;
-- Earlier releases stored their own default like a chosen one. A namespace with a maximum is meant to expire.
UPDATE warmside.namespaces SET chosen_ttl_ms = NULL
WHERE max_ttl_ms IS NULL AND chosen_ttl_ms = CASE name WHEN 'durable' THEN 2592000000 ELSE 600000 END;

-- How often the namespace has become volatile again.
ALTER TABLE warmside.namespaces ADD COLUMN generation integer NOT NULL DEFAULT 0;
