-- Arguments: token, milliseconds, whether it failed, why, key... Returns the keys that the token held.
local held = {}
for at = 6, #ARGV do
  local key = ARGV[at]
  local entry = inspect(key)
  if holds(entry, ARGV[2]) then
    held[#held + 1] = key
    local claim = entry.claim
    claim.ends, claim.failure = now + ARGV[3], ARGV[4] == '1' and ARGV[5]
    if claim.ends > now then
      call('HSET', entries .. key, 'claim_until', digits(claim.ends))
      if claim.failure then call('HSET', entries .. key, 'failure', claim.failure) end
    else
      entry.claim = nil
      call('HDEL', entries .. key, 'claim')
    end
    schedule(key, entry)
  end
end
return held
