-- Arguments: (set, name to move it to)... Returns the new names of the sets that existed.
local moved = {}
for at = 2, #ARGV, 2 do
  if call('EXISTS', prefix .. ARGV[at]) == 1 then
    call('RENAME', prefix .. ARGV[at], prefix .. ARGV[at + 1])
    moved[#moved + 1] = ARGV[at + 1]
  end
end
return moved
