-- What servers show each other. Whoever can read it can read everything else here too.
ALTER TABLE warmside.fleet ADD COLUMN peer_token text NOT NULL
    DEFAULT encode(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()), 'hex');
