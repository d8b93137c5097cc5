#!lua flags=allow-oom
-- KEYS[1] is a hash with the history's `id`, the number of `beats`, and for each witness the number of its last beat.
-- Arguments: the witness, the number that it got last, an id that it distrusts or '', a new id.
local id, last = unpack(redis.call('HMGET', KEYS[1], 'id', ARGV[1]))
if not id or id == ARGV[3] or tonumber(last or 0) < tonumber(ARGV[2]) then id = ARGV[4] end
local beat = redis.call('HINCRBY', KEYS[1], 'beats', 1)
redis.call('HSET', KEYS[1], 'id', id, ARGV[1], beat)
redis.call('EXPIRE', KEYS[1], 86400)
return {id, beat}
