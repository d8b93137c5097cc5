-- Prepended to each of the other scripts, which work on one namespace's volatile values. KEYS[1] is the namespace's
-- prefix, which holds its hash tag. ARGV[1] is the cutoff (0 for none), and the rest is the script's own. store.py
-- defines `call`.
--
--   PREFIX e:KEY   a hash with a value (version, created, expires, stale_for, tags, record), a claim
--                  (claim, claim_until, claim_tags, failures), or both. A claim with a `failure` is a cooldown, and a
--                  claim of '-' has been released, and only keeps the count of `failures` for the waiters
--   PREFIX keys    the namespace's keys, as a sorted set in the order of their bytes
--   PREFIX t:TAG   the keys that have the tag, likewise
--
-- An entry is valid only while it is a member of `keys` and of each of its tags. So removing one set invalidates any
-- number of entries at once, and an eviction by Redis causes misses, never old values. A claim is valid only while its
-- entry is, and while the key is also a member of the claim's tags.

local tonumber = tonumber
local prefix = KEYS[1]
local index, entries = prefix .. 'keys', prefix .. 'e:'
local untagged = {index}

local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
if ARGV[1] ~= '0' and now > tonumber(ARGV[1]) then return false end

-- On a Cluster, a cancelled move of the slot leaves keys on another node, where later writes do not reach them. Keys
-- come back only by RESTORE-ASKING, so `PREFIX home` names the run of the node that wrote the index, and how many keys
-- that had imported. Any other index may be an old one. Providers that forbid INFO here also forbid moving slots.
local on_cluster = false
local home, new_home = prefix .. 'home', nil
if on_cluster then
  local info = redis.pcall('INFO', 'server', 'commandstats')
  local function field(name, pattern)
    local _, last = string.find(type(info) == 'string' and info or '', name, 1, true)
    return last and string.match(info, pattern, last + 1) or ''
  end
  local imports = field('cmdstat_restore-asking:calls=', '%d+')
  local here, recorded = field('run_id:', '%w+') .. '/' .. imports, call('GET', home)
  if recorded ~= here then
    new_home = here
    if (recorded or imports ~= '') and call('EXISTS', index) == 1 and not call('UNLINK', index) then
      return redis.error_reply('TRYAGAIN keys have moved to this node, and it refuses to drop the old ones')
    end
  end
end

-- Tags are joined by the byte 255, which is never part of UTF-8.
local function sets_of(tags)
  if not tags or tags == '' then return untagged end
  local sets = {index}
  for tag in string.gmatch(tags, '[^\255]+') do
    sets[#sets + 1] = prefix .. 't:' .. tag
  end
  return sets
end

local function drop(key, sets)
  call('UNLINK', entries .. key)
  for at = 1, #sets do call('ZREM', sets[at], key) end
end

local function is_in_all(key, sets)
  for at = 1, #sets do
    if not call('ZSCORE', sets[at], key) then return false end
  end
  return true
end

-- Returns the valid parts of a key: a fresh or stale value, a claim, or both. Removes the invalid parts.
local function inspect(key)
  local fields = redis.pcall('HMGET', entries .. key,
    'version', 'created', 'expires', 'stale_for', 'tags', 'claim', 'claim_until', 'claim_tags', 'failure',
    'failures')
  if not (fields[1] or fields[6] or fields.err) then return nil end
  local created, expires, stale_for = tonumber(fields[2]), tonumber(fields[3]), tonumber(fields[4])
  local has_value = tonumber(fields[1]) and created and expires and stale_for and expires + stale_for > now
  local sets, claim = sets_of(fields[5]), nil
  if fields[6] and tonumber(fields[7]) then
    claim = {token = fields[6], ends = tonumber(fields[7]), sets = sets_of(fields[8]), failure = fields[9],
      failures = tonumber(fields[10]) or 0, tags = fields[8]}
    if claim.sets ~= untagged and not is_in_all(key, claim.sets) then claim = nil end
  end
  if not ((has_value or claim) and is_in_all(key, sets)) then return drop(key, sets) end
  return {version = has_value and fields[1], fresh = has_value and expires > now, created = created,
    expires = expires, stale_for = stale_for, sets = sets, tags = fields[5], claim = claim}
end

-- The answer to a read. It has the record, unless that is of the known version or larger than `room`.
local function stored(key, entry, known, room)
  local result, name = {entry.version, entry.created, entry.expires, entry.expires - now}, entries .. key
  if entry.version ~= known then
    local size = call('HSTRLEN', name, 'record')
    result[5], result[6] = size <= room and (call('HGET', name, 'record') or ''), size
  end
  return result
end
