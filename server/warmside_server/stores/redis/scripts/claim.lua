-- Arguments: token, milliseconds, tags, whether to ignore a cooldown, known version, budget, then
-- (key, unwanted version)... The row of a key that is present ends with the answer to a read.
local ANY_VERSION = '9223372036854775807'
local PRESENT, GRANTED, BUSY, COOLING = 1, 2, 3, 4

local results, token = {}, ARGV[2]
for at = 8, #ARGV, 2 do
  local key, unwanted = ARGV[at], ARGV[at + 1]
  local entry = inspect(key) or {sets = untagged}
  local rival = entry.claim and entry.claim.ends > now and not holds(entry, token) and entry.claim
  local state, failures = GRANTED, entry.claim and entry.claim.failures or 0
  if entry.fresh and unwanted ~= entry.version and unwanted ~= ANY_VERSION then
    state = PRESENT
  elseif rival and not (rival.failure and ARGV[5] == '1') then
    state = rival.failure and COOLING or BUSY
  else
    if entry.claim and entry.claim.token ~= token and is_at_work(entry.claim) then failures = failures + 1 end -- It lapsed.
    entry.claim = {token = token, ends = now + ARGV[3], sets = sets_of(ARGV[4])}
    call('HSET', entries .. key, 'claim', token, 'claim_until', digits(entry.claim.ends), 'claim_tags', ARGV[4],
      'failures', digits(failures))
    call('HDEL', entries .. key, 'failure')
    enrol(key, entry.claim.sets)
    schedule(key, entry)
  end
  results[#results + 1] = {state, entry.version or 0, entry.version and now - entry.expires or 0,
    entry.claim and entry.claim.ends - now or 0, entry.claim and entry.claim.failure or '', failures,
    state == BUSY and (rival.tags or '') .. '\255' .. (entry.tags or '') or '',
    state == PRESENT and stored(key, entry, ARGV[6], tonumber(ARGV[7])) or nil}
end
return results
