-- Exact for few keys, and for many of which none has expired or been evicted.
local members, sample, alive = call('ZCARD', index), call('ZRANDMEMBER', index, 1000), 0
for _, key in ipairs(sample) do
  local entry = inspect(key)
  if not entry then call('ZREM', index, key) elseif entry.fresh then alive = alive + 1 end
end
return #sample == 0 and 0 or math.floor(members * alive / #sample + 0.5)
