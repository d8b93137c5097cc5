-- Every operation on one namespace's volatile values. KEYS[1] is the namespace's prefix, which holds
-- its hash tag. ARGV is the operation, the fence (0 for none), and then the operation's own arguments.
--
--   PREFIX e:KEY   a hash: version, created, expires, tags, record
--   PREFIX keys    the namespace's keys, as a sorted set in the order of their bytes
--   PREFIX t:TAG   the keys that have the tag, likewise
--
-- An entry counts only while it is a member of `keys` and of each of its tags. So taking one set away
-- voids any number of entries at once, and whatever Redis evicts turns into misses, never old values.

local prefix = KEYS[1]
local index = prefix .. 'keys'
local TAG_END = '\255' -- Never part of UTF-8.
local SAMPLE = 1000
local SWEEP = 250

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

-- The key's entry if it counts. What is left of one that does not is removed.
local function find(key)
  local fields = redis.pcall('HMGET', entry_of(key), 'version', 'created', 'expires', 'tags')
  local entry = {version = fields[1], created = tonumber(fields[2]), expires = tonumber(fields[3])}
  entry.sets = sets_of(fields[4])
  local counts = tonumber(entry.version) and entry.created and entry.expires and entry.expires > now
  for _, set in ipairs(entry.sets) do
    counts = counts and redis.call('ZSCORE', set, key)
  end
  if counts then return entry end
  drop(key, entry.sets)
end

local function describe(entry)
  if not entry then return {0} end
  return {entry.version, entry.created, entry.expires, entry.expires - now}
end

local function keep_until(key, sets, expires)
  redis.call('PEXPIREAT', entry_of(key), expires)
  for _, set in ipairs(sets) do
    if redis.call('PEXPIRETIME', set) < expires then redis.call('PEXPIREAT', set, expires) end
  end
end

-- Expiry and eviction leave members behind. Checking two for each one added keeps them under half.
local function prune(set)
  for _, key in ipairs(redis.call('ZRANDMEMBER', set, 2)) do
    if redis.call('EXISTS', entry_of(key)) == 0 then redis.call('ZREM', set, key) end
  end
end

local function expiry_at(position)
  return tonumber(ARGV[position]) + (ARGV[position + 1] == '1' and now or 0)
end

local operations = {}

-- budget, then (key, known version)...
function operations.read()
  local results, room = {}, tonumber(ARGV[3])
  for at = 4, #ARGV, 2 do
    local entry = find(ARGV[at])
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

-- (key, version, record, tags, expiry, relative, required version or '')...
function operations.put()
  local results = {}
  for at = 3, #ARGV, 7 do
    local key, required, entry = ARGV[at], ARGV[at + 6], find(ARGV[at])
    if required == '' or required == (entry and entry.version or '0') then
      if entry then drop(key, entry.sets) end
      entry = {version = ARGV[at + 1], created = now, expires = expiry_at(at + 4), sets = sets_of(ARGV[at + 3])}
      if entry.expires > now then
        redis.call('HSET', entry_of(key), 'version', entry.version, 'created', now, 'expires', entry.expires,
          'tags', ARGV[at + 3], 'record', ARGV[at + 2])
        for _, set in ipairs(entry.sets) do
          prune(set)
          redis.call('ZADD', set, 0, key)
        end
        keep_until(key, entry.sets, entry.expires)
      end
    end
    results[#results + 1] = describe(entry)
  end
  return results
end

-- key...
function operations.delete()
  local versions = {}
  for at = 3, #ARGV do
    local entry = find(ARGV[at])
    if entry then drop(ARGV[at], entry.sets) end
    versions[#versions + 1] = entry and entry.version or 0
  end
  return versions
end

-- expiry, relative, key...
function operations.touch()
  local versions, expires = {}, expiry_at(3)
  for at = 5, #ARGV do
    local entry = find(ARGV[at])
    if entry then
      redis.call('HSET', entry_of(ARGV[at]), 'expires', expires)
      keep_until(ARGV[at], entry.sets, expires)
    end
    versions[#versions + 1] = entry and entry.version or 0
  end
  return versions
end

-- key, version
function operations.discard()
  local entry = find(ARGV[3])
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
  for at = 1, #popped, 2 do find(popped[at]) end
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
