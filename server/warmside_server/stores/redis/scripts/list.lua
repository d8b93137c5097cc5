-- Arguments: from, to, limit, whether to list only fresh values.
-- Returns the keys and, if there may be more, the last one that it examined.
local limit, keys = tonumber(ARGV[4]), {}
local members = call('ZRANGE', index, ARGV[2], ARGV[3], 'BYLEX', 'LIMIT', 0, limit + 1)
for at = 1, math.min(#members, limit) do
  local key = members[at]
  local entry = inspect(key)
  if not entry then
    call('ZREM', index, key)
  elseif entry.fresh or ARGV[5] == '0' then
    keys[#keys + 1] = key
  end
end
return {keys, #members > limit and members[limit] or ''}
