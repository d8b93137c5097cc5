-- Arguments: budget, then (key, known version, whether a stale value will do)...
local results, room = {}, tonumber(ARGV[2])
for at = 3, #ARGV, 3 do
  local entry, result = inspect(ARGV[at]), 0
  if entry and (entry.fresh or entry.version and ARGV[at + 2] == '1') then
    result = stored(ARGV[at], entry, ARGV[at + 1], room)
    room = room - #(result[5] or '')
  end
  results[#results + 1] = result
end
return results
