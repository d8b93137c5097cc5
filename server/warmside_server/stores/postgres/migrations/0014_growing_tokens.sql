-- A restore, or a failover to a standby that lags, takes the sequence of fencing tokens back. Every server then begins a
-- new term, which moves the sequence up to the clock. It has its owner's rights, because setval needs more than USAGE.

CREATE FUNCTION warmside.advance_tokens() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog AS $$
    SELECT setval('warmside.tokens', microseconds)
    FROM warmside.tokens, (SELECT warmside.milliseconds(clock_timestamp()) * 1000) AS clock (microseconds)
    WHERE last_value < microseconds
$$;
