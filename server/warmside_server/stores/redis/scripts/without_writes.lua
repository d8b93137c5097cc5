-- Precedes entries.lua in the scripts that only read, for a primary that refuses writes. It skips their tidying.

if not string.find(redis.call('INFO', 'replication'), 'role:master', 1, true) then
  return redis.error_reply('READONLY it is a replica')
end

local function call(command, ...)
  if command ~= 'UNLINK' and command ~= 'ZREM' then return redis.call(command, ...) end
end
