-- Arguments: key, version
local entry = inspect(ARGV[2])
if entry and tonumber(entry.version) == tonumber(ARGV[3]) then drop(ARGV[2], entry.sets) end
return 0
