-- Every operation on one namespace's volatile values. KEYS[1] is the namespace's prefix, which holds
-- its hash tag. ARGV is the operation, the cutoff (0 for none), and then the operation's own arguments.
--
--   PREFIX e:KEY   a hash with a value (version, created, expires, stale_for, tags, record), a claim
--                  (claim, claim_until, claim_tags), or both. A claim with a `failure` is a cooldown
--   PREFIX keys    the namespace's keys, as a sorted set in the order of their bytes
--   PREFIX t:TAG   the keys that have the tag, likewise
--
-- An entry counts only while it is a member of `keys` and of each of its tags. So taking one set away
-- voids any number of entries at once, and whatever Redis evicts turns into misses, never old values.
-- A claim counts only while its entry does, and while the key is a member of the claim's tags too.

local prefix = KEYS[1]
local index = prefix .. 'keys'
local TAG_END = '\255' -- Never part of UTF-8.
local SAMPLE = 1000
local SWEEP = 250
local LAPSED_CLAIM_KEPT = 3600000 -- Its result is welcome for this long, unless somebody takes over.
local ANY_VERSION = '9223372036854775807'
local PRESENT, GRANTED, BUSY, COOLING = 1, 2, 3, 4

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function entry_of(key) return prefix .. 'e:' .. key end

local function sets_of(tags)
  local sets = {index}
  for tag in string.gmatch(tags or '', '[^' .. TAG_END .. ']+') do
    sets[#sets + 1] = prefix .. 't:' .. tag
  end
  return sets
end

local function drop(key, sets)
  redis.call('UNLINK', entry_of(key))
  for _, set in ipairs(sets) do redis.call('ZREM', set, key) end
end

local function is_in_all(key, sets)
  for _, set in ipairs(sets) do
    if not redis.call('ZSCORE', set, key) then return false end
  end
  return true
end

-- What counts of a key: a value that is fresh or stale, a claim, or both. What does not is removed.
local function inspect(key)
  local fields = redis.pcall('HMGET', entry_of(key),
    'version', 'created', 'expires', 'stale_for', 'tags', 'claim', 'claim_until', 'claim_tags', 'failure')
  local entry = {created = tonumber(fields[2]), expires = tonumber(fields[3]), stale_for = tonumber(fields[4])}
  entry.sets = sets_of(fields[5])
  if tonumber(fields[1]) and entry.created and entry.expires and entry.stale_for
    and entry.expires + entry.stale_for > now then
    entry.version, entry.fresh = fields[1], entry.expires > now
  end
  if fields[6] and tonumber(fields[7]) and is_in_all(key, sets_of(fields[8])) then
    entry.claim = {token = fields[6], ends = tonumber(fields[7]), sets = sets_of(fields[8]), failure = fields[9]}
  end
  if (entry.version or entry.claim) and is_in_all(key, entry.sets) then return entry end
  drop(key, entry.sets)
end

-- The key's entry, if it has a fresh value.
local function find(key)
  local entry = inspect(key)
  if entry and entry.fresh then return entry end
end

local function holds(entry, token)
  return entry and entry.claim and entry.claim.token == token and not entry.claim.failure
end

local function describe(entry)
  if not entry then return {0} end
  return {entry.version, entry.created, entry.expires, entry.expires - now}
end

-- Lets Redis remove the key once nothing in it counts any more, and its sets no sooner.
local function schedule(key, entry)
  local last = entry.version and entry.expires + entry.stale_for or 1
  if entry.claim then
    last = math.max(last, entry.claim.ends + (entry.claim.failure and 0 or LAPSED_CLAIM_KEPT))
  end
  if last <= now then return drop(key, entry.sets) end
  redis.call('PEXPIREAT', entry_of(key), last)
  for _, sets in ipairs({entry.sets, entry.claim and entry.claim.sets}) do
    for _, set in ipairs(sets) do
      if redis.call('PEXPIRETIME', set) < last then redis.call('PEXPIREAT', set, last) end
    end
  end
end

-- Expiry and eviction leave members behind. Checking two for each one added keeps them under half.
local function prune(set)
  for _, key in ipairs(redis.call('ZRANDMEMBER', set, 2)) do
    if redis.call('EXISTS', entry_of(key)) == 0 then redis.call('ZREM', set, key) end
  end
end

local function enrol(key, sets)
  for _, set in ipairs(sets) do
    prune(set)
    redis.call('ZADD', set, 0, key)
  end
end

local function set_claim(key, entry, claim)
  entry.claim = claim
  redis.call('HDEL', entry_of(key), 'claim', 'failure')
  if claim then
    redis.call('HSET', entry_of(key), 'claim', claim.token, 'claim_until', claim.ends)
    if claim.failure then redis.call('HSET', entry_of(key), 'failure', claim.failure) end
  end
  schedule(key, entry)
end

local function has_claimed(entry, token, sets)
  if not holds(entry, token) then return false end
  local claimed = {}
  for _, set in ipairs(entry.claim.sets) do claimed[set] = true end
  for _, set in ipairs(sets) do
    if not claimed[set] then return false end
  end
  return true
end

local function expiry_at(position)
  return tonumber(ARGV[position]) + (ARGV[position + 1] == '1' and now or 0)
end

local operations = {}

-- budget, whether stale values will do, then (key, known version)...
function operations.read()
  local results, room = {}, tonumber(ARGV[3])
  for at = 5, #ARGV, 2 do
    local entry = inspect(ARGV[at])
    entry = entry and (entry.fresh or entry.version and ARGV[4] == '1') and entry
    local result = describe(entry)
    if entry and entry.version ~= ARGV[at + 1] then
      local size = redis.call('HSTRLEN', entry_of(ARGV[at]), 'record')
      if size <= room then
        room = room - size
        result[5] = redis.call('HGET', entry_of(ARGV[at]), 'record') or ''
      end
    end
    results[#results + 1] = result
  end
  return results
end

-- (key, version, record, tags, expiry, relative, stale_for, required version or '', required claim or '')...
function operations.put()
  local results = {}
  for at = 3, #ARGV, 9 do
    local key, sets, version, token = ARGV[at], sets_of(ARGV[at + 3]), ARGV[at + 7], ARGV[at + 8]
    local old = inspect(key)
    local entry = old and old.fresh and old
    local version_fits = version == '' or version == (entry and entry.version or '0')
    if version_fits and (token == '' or has_claimed(old, token, sets)) then
      if old then drop(key, old.sets) end
      entry = {version = ARGV[at + 1], created = now, expires = expiry_at(at + 4), sets = sets}
      entry.stale_for = tonumber(ARGV[at + 6])
      redis.call('HSET', entry_of(key), 'version', entry.version, 'created', now, 'expires', entry.expires,
        'stale_for', entry.stale_for, 'tags', ARGV[at + 3], 'record', ARGV[at + 2])
      enrol(key, sets)
      schedule(key, entry)
    end
    results[#results + 1] = describe(entry)
  end
  return results
end

-- key...
function operations.delete()
  local versions = {}
  for at = 3, #ARGV do
    local entry = inspect(ARGV[at])
    if entry then drop(ARGV[at], entry.sets) end
    versions[#versions + 1] = entry and entry.fresh and entry.version or 0
  end
  return versions
end

-- expiry, relative, key...
function operations.touch()
  local versions = {}
  for at = 5, #ARGV do
    local entry = find(ARGV[at])
    if entry then
      entry.expires = expiry_at(3)
      redis.call('HSET', entry_of(ARGV[at]), 'expires', entry.expires)
      schedule(ARGV[at], entry)
    end
    versions[#versions + 1] = entry and entry.version or 0
  end
  return versions
end

-- token, milliseconds, tags, whether to ignore a cooldown, then (key, unwanted version)...
function operations.claim()
  local results, token = {}, ARGV[3]
  for at = 7, #ARGV, 2 do
    local key, unwanted = ARGV[at], ARGV[at + 1]
    local entry = inspect(key) or {sets = {index}}
    local rival = entry.claim and entry.claim.ends > now and not holds(entry, token) and entry.claim
    local state = GRANTED
    if entry.fresh and unwanted ~= entry.version and unwanted ~= ANY_VERSION then
      state = PRESENT
    elseif rival and not (rival.failure and ARGV[6] == '1') then
      state = rival.failure and COOLING or BUSY
    else
      redis.call('HSET', entry_of(key), 'claim_tags', ARGV[5])
      enrol(key, sets_of(ARGV[5]))
      set_claim(key, entry, {token = token, ends = now + ARGV[4], sets = sets_of(ARGV[5])})
    end
    results[#results + 1] = {state, entry.version or 0, entry.version and now - entry.expires or 0,
      entry.claim and entry.claim.ends - now or 0, entry.claim and entry.claim.failure or ''}
  end
  return results
end

-- token, milliseconds, whether it failed, why, key... Returns the keys that the token held.
function operations.extend_claims()
  local held = {}
  for at = 7, #ARGV do
    local entry = inspect(ARGV[at])
    if holds(entry, ARGV[3]) then
      held[#held + 1] = ARGV[at]
      entry.claim.ends, entry.claim.failure = now + ARGV[4], ARGV[5] == '1' and ARGV[6]
      set_claim(ARGV[at], entry, entry.claim.ends > now and entry.claim or nil)
    end
  end
  return held
end

-- key, version
function operations.discard()
  local entry = inspect(ARGV[3])
  if entry and tonumber(entry.version) == tonumber(ARGV[4]) then drop(ARGV[3], entry.sets) end
  return 0
end

-- (set, name to move it to)... Returns the new names of the sets that were there.
function operations.void()
  local moved = {}
  for at = 3, #ARGV, 2 do
    if redis.call('EXISTS', prefix .. ARGV[at]) == 1 then
      redis.call('RENAME', prefix .. ARGV[at], prefix .. ARGV[at + 1])
      moved[#moved + 1] = ARGV[at + 1]
    end
  end
  return moved
end

-- A voided set. Frees the room of some of its entries, and returns how many members remain.
function operations.sweep()
  local popped = redis.call('ZPOPMIN', prefix .. ARGV[3], SWEEP)
  for at = 1, #popped, 2 do inspect(popped[at]) end
  return redis.call('ZCARD', prefix .. ARGV[3])
end

-- Exact for few keys, and for many of which none has expired or been evicted.
function operations.count()
  local members, sample, alive = redis.call('ZCARD', index), redis.call('ZRANDMEMBER', index, SAMPLE), 0
  for _, key in ipairs(sample) do
    if find(key) then alive = alive + 1 end
  end
  return #sample == 0 and 0 or math.floor(members * alive / #sample + 0.5)
end

-- from, to, limit. Returns the keys, and the last one looked at if there may be more.
function operations.list()
  local members, keys = redis.call('ZRANGE', index, ARGV[3], ARGV[4], 'BYLEX', 'LIMIT', 0, ARGV[5] + 1), {}
  local limit = tonumber(ARGV[5])
  for at = 1, math.min(#members, limit) do
    if find(members[at]) then keys[#keys + 1] = members[at] end
  end
  return {keys, #members > limit and members[limit] or ''}
end

if ARGV[2] ~= '0' and now > tonumber(ARGV[2]) then return false end
return operations[ARGV[1]]()
