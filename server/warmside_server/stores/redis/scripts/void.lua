-- Arguments: (set, name to move it to)... Returns the new names of the sets that existed.
local moved = {}
for at = 2, #ARGV, 2 do
  if call('EXISTS', prefix .. ARGV[at]) == 1 then
    call('RENAME', prefix .. ARGV[at], prefix .. ARGV[at + 1])
    moved[#moved + 1] = ARGV[at + 1]
  end
end
if on_cluster and call('EXISTS', index) == 0 then call('UNLINK', home) end
return moved
