-- memory/removals.ts, for inside Redis. A tombstone is kept as a copy of '/' .. name, where a directory
-- of the first release never looks. Ranks are made by model/order.ts, and only compared here.

local function isTombstone(name) return string.sub(name, 1, 1) == '/' end

local function knownCopies(entry, name)
  return filter(entry.copies, function(copy) return copy[NAME] == name and (isLive(copy) or awayOf(copy)) end)
end

local function tombstonesOf(entry, name) return knownCopies(entryOf('/' .. entry.key), '/' .. name) end

local function highestRank(copies, field, highest)
  for _, copy in ipairs(copies) do
    if copy[field] and copy[field] > highest then highest = copy[field] end
  end
  return highest
end

local function uncovered(entry, copies)
  return filter(copies, function(copy)
    return not copy[RANK] or copy[RANK] > highestRank(tombstonesOf(entry, copy[NAME]), RANK, '')
  end)
end

-- NOTE is the rank of the entry in a tombstone, or '' if that has no record.
local function uncoveredNotes(entry, name)
  local marks = tombstonesOf(entry, name)
  local highest = highestRank(marks, RANK, '')
  return filter(marks, function(mark) return mark[NOTE] and (mark[NOTE] == '' or mark[NOTE] > highest) end)
end

local function askForReviews(entry, name)
  local copies, marks = knownCopies(entry, name), tombstonesOf(entry, name)
  local highest = highestRank(copies, RANK, highestRank(marks, RANK, highestRank(marks, NOTE, '')))
  for field, list in pairs({ [RANK] = copies, [NOTE] = marks }) do
    for _, copy in ipairs(list) do
      if copy[field] and copy[field] < highest and isLive(copy) then
        local server = servers[copy[SERVER]]
        mail(server.session, '{"id":"' .. server.connection .. '","review":' .. cjson.encode(name) .. '}')
      end
    end
  end
end
