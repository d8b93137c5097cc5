-- Arguments: key...
local versions = {}
for at = 2, #ARGV do
  local entry = inspect(ARGV[at])
  if entry then drop(ARGV[at], entry.sets) end
  versions[#versions + 1] = entry and entry.fresh and entry.version or 0
end
return versions
