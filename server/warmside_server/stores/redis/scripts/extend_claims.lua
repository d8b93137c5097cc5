-- Arguments: token, milliseconds, whether it cools down, why, failures to add, key... Returns the keys that the token held.
local held = {}
for at = 7, #ARGV do
  local key = ARGV[at]
  local entry = inspect(key)
  if holds(entry, ARGV[2]) then
    held[#held + 1] = key
    local claim = entry.claim
    claim.ends, claim.failure = now + ARGV[3], ARGV[4] == '1' and ARGV[5]
    claim.failures = claim.failures + ARGV[6]
    if claim.ends <= now then claim.token = RELEASED end
    if claim.ends > now or claim.failures > 0 then
      call('HSET', entries .. key, 'claim', claim.token, 'claim_until', digits(claim.ends),
        'failures', digits(claim.failures))
      if claim.failure then call('HSET', entries .. key, 'failure', claim.failure) end
    else
      entry.claim = nil
      call('HDEL', entries .. key, 'claim')
    end
    schedule(key, entry)
  end
end
return held
