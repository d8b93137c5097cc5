-- Follows entries.lua in the scripts that change entries.

local LAPSED_CLAIM_KEPT = 3600000 -- Its result is welcome for this long, unless somebody takes over.
local FAILURES_KEPT = 10000 -- Long enough for every waiter to see them, even through a failover.
local RELEASED = '-'

-- Redis would write a number as a double, which takes several times as long.
local function digits(number) return string.format('%d', number) end

local function expiry_at(position)
  return tonumber(ARGV[position]) + (ARGV[position + 1] == '1' and now or 0)
end

local function holds(entry, token)
  return entry and entry.claim and entry.claim.token == token and not entry.claim.failure
end

local function is_at_work(claim) return claim.token ~= RELEASED and not claim.failure end

local function keep_until(sets, last, last_digits)
  for at = 1, #sets do
    if call('PEXPIRETIME', sets[at]) < last then call('PEXPIREAT', sets[at], last_digits) end
  end
end

-- Sets the key's expiry to the end of its last valid part, and keeps its sets at least as long.
local function schedule(key, entry)
  local last, claim = entry.version and entry.expires + entry.stale_for or 1, entry.claim
  if claim then last = math.max(last, claim.ends + (is_at_work(claim) and LAPSED_CLAIM_KEPT or FAILURES_KEPT)) end
  if last <= now then return drop(key, entry.sets) end
  local last_digits = digits(last)
  call('PEXPIREAT', entries .. key, last_digits)
  keep_until(entry.sets, last, last_digits)
  if new_home then
    call('SET', home, new_home)
    new_home = nil
  end
  if on_cluster then keep_until({home}, last, last_digits) end
  if claim and claim.sets ~= entry.sets then keep_until(claim.sets, last, last_digits) end
end

-- Expiry and eviction leave dead members behind. Checking two for each new one keeps them under half.
local function enrol(key, sets)
  for at = 1, #sets do
    if call('ZADD', sets[at], '0', key) == 1 then
      for _, other in ipairs(call('ZRANDMEMBER', sets[at], '2')) do
        if call('EXISTS', entries .. other) == 0 then call('ZREM', sets[at], other) end
      end
    end
  end
end

