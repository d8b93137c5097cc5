-- Arguments: budget, whether stale values are wanted, then (key, known version)...
local results, room = {}, tonumber(ARGV[2])
for at = 4, #ARGV, 2 do
  local entry, result = inspect(ARGV[at]), 0
  if entry and (entry.fresh or entry.version and ARGV[3] == '1') then
    result = {entry.version, entry.created, entry.expires, entry.expires - now}
    if entry.version ~= ARGV[at + 1] then
      local name = entries .. ARGV[at]
      local size = call('HSTRLEN', name, 'record')
      if size <= room then
        room = room - size
        result[5] = call('HGET', name, 'record') or ''
      end
    end
  end
  results[#results + 1] = result
end
return results
