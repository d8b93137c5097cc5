-- Argument: an invalidated set. Deletes some of its entries, and returns how many members remain.
local popped = call('ZPOPMIN', prefix .. ARGV[2], 250)
for at = 1, #popped, 2 do inspect(popped[at]) end
return call('ZCARD', prefix .. ARGV[2])
