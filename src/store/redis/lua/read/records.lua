-- Reads of records.

-- Returns the first of these names, up to the one whose value brings the total to `request.size`.
local function withinSize(keys, names)
  local page, size = {}, 0
  for at, name in ipairs(names) do
    page[at], size = name, size + call('HSTRLEN', keys.values, name)
    if size >= request.size then break end
  end
  return page
end

local function packRecords(names)
  local keys = records.kinds[request.kind]
  if request.size then names = withinSize(keys, names) end
  return { names, readFields(keys.heads, names), readFields(keys.values, names) }
end

function reads.records()
  return packRecords(request.names)
end

-- Returns the bound that is past every name with this prefix. No byte of UTF-8 is 255.
local function pastPrefix(prefix)
  return '(' .. prefix .. '\255'
end

function reads.scanRecords()
  local names, to, limit = records.kinds[request.kind].names, request.to or pastPrefix(request.prefix), int(request.limit)
  if request.descending then return packRecords(call('ZREVRANGEBYLEX', names, to, request.from, 'LIMIT', '0', limit)) end
  return packRecords(call('ZRANGEBYLEX', names, request.from, to, 'LIMIT', '0', limit))
end

-- Steps from each group to the next, so that its cost does not depend on their sizes.
function reads.groupRecords()
  local names, from, groups = records.kinds[request.kind].names, request.from, {}
  for at = 1, 500 do
    local first = call('ZRANGEBYLEX', names, from, pastPrefix(request.prefix), 'LIMIT', '0', '1')[1]
    if not first then break end
    local start, past = '[' .. first, pastPrefix(string.sub(first, 1, request.length))
    local last = call('ZREVRANGEBYLEX', names, past, start, 'LIMIT', '0', '1')[1]
    groups[at], from = { call('ZLEXCOUNT', names, start, past), first, last }, past
  end
  return groups
end

function reads.dueRecords()
  local due = records.kinds[request.kind].due
  return packRecords(call('ZRANGEBYSCORE', due, '-inf', int(request.before), 'LIMIT', '0', int(request.limit)))
end

function reads.nextDueTimes()
  local times = {}
  for at, kind in ipairs(request.kinds) do
    times[at] = call('ZRANGE', records.kinds[kind].due, '0', '0', 'WITHSCORES')[2] or ''
  end
  return times
end
