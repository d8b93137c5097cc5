-- Arguments: (key, version, record, tags, expiry, relative, stale_for, required version or '', required claim or '')...
-- With a required version, an expiry or a stale_for of '' keeps the entry's own.
local function has_claimed(entry, token, sets)
  if not holds(entry, token) then return false end
  local claimed = {}
  for _, set in ipairs(entry.claim.sets) do claimed[set] = true end
  for _, set in ipairs(sets) do
    if not claimed[set] then return false end
  end
  return true
end

local function store(key, at, sets, old)
  local name = entries .. key
  local expires = ARGV[at + 4] == '' and old.expires or expiry_at(at + 4)
  local stale_for = tonumber(ARGV[at + 6]) or old.stale_for
  local old_tags = redis.pcall('HGET', name, 'tags')
  if type(old_tags) == 'string' and old_tags ~= ARGV[at + 3] then
    local old_sets = sets_of(old_tags)
    for each = 2, #old_sets do call('ZREM', old_sets[each], key) end
  end
  call('UNLINK', name)
  call('HSET', name, 'version', ARGV[at + 1], 'created', digits(now), 'expires', digits(expires),
    'stale_for', digits(stale_for), 'tags', ARGV[at + 3], 'record', ARGV[at + 2])
  enrol(key, sets)
  schedule(key, {version = true, expires = expires, stale_for = stale_for, sets = sets})
  return {ARGV[at + 1], now, expires, expires - now}
end

local results = {}
for at = 2, #ARGV, 9 do
  local key, sets, version, token = ARGV[at], sets_of(ARGV[at + 3]), ARGV[at + 7], ARGV[at + 8]
  local old = (version ~= '' or token ~= '') and inspect(key)
  local present = old and old.fresh and old.version or '0'
  if (version == '' or version == present) and (token == '' or has_claimed(old, token, sets)) then
    results[#results + 1] = store(key, at, sets, old)
  else
    results[#results + 1] = {present}
  end
end
return results
