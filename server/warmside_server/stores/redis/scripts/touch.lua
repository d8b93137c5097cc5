-- Arguments: expiry, relative, key...
local versions = {}
for at = 4, #ARGV do
  local entry = inspect(ARGV[at])
  if entry and entry.fresh then
    entry.expires = expiry_at(2)
    call('HSET', entries .. ARGV[at], 'expires', digits(entry.expires))
    schedule(ARGV[at], entry)
  end
  versions[#versions + 1] = entry and entry.fresh and entry.version or 0
end
return versions
