-- choice.ts, for inside Redis, where choosing and taking must be one step. The stores' contract test
-- holds the two to the same answers.

local function tieBreaker(copy) return (copy[RANK] and '1' .. copy[RANK] or '0') .. (copy[DAMAGED] and '' or '0' .. (copy[SHA256] or '')) end

local function isNewer(a, b)
  if a[RANK_MS] == b[RANK_MS] then return tieBreaker(a) > tieBreaker(b) end
  return a[RANK_MS] > b[RANK_MS]
end

local function currentCopies(copies)
  local best
  for _, copy in ipairs(copies) do
    if copy[RANK_MS] and (not best or isNewer(copy, best)) then best = copy end
  end
  local sha256 = best and (best[SHA256] or best[DAMAGED])
  local function isSame(copy) return sha256 and copy[SHA256] == sha256 and not copy[EXECUTABLE] == not best[EXECUTABLE] end
  local standIn = not find(copies, isSame) and best
  return filter(copies, function(copy) return copy == standIn or not copy[RANK_MS] or isSame(copy) end)
end

local function hasConflict(copies)
  local sha256, size
  for _, copy in ipairs(copies) do
    sha256, size = sha256 or copy[SHA256], size or copy[SIZE]
    if (copy[SHA256] and copy[SHA256] ~= sha256) or (copy[SIZE] and copy[SIZE] ~= size) then return true end
  end
  return false
end

local function copiesWithHash(copies, want, isAllowed)
  local known = filter(copies, function(copy) return copy[SHA256] == want.sha256 end)
  if want.spare or find(known, isAllowed) then return known end
  for _, copy in ipairs(copies) do
    if not copy[SHA256] and (copy[DAMAGED] or want.sha256) == want.sha256 then known[#known + 1] = copy end
  end
  return known
end

local function neededAway(present, away, sha256)
  if sha256 then return filter(away, function(copy) return (copy[SHA256] or sha256) == sha256 end) end
  local all = { unpack(present) }
  for _, copy in ipairs(away) do all[#all + 1] = copy end
  local isCurrent, isPresent = {}, false
  for _, copy in ipairs(currentCopies(all)) do
    isCurrent[copy] = true
    isPresent = isPresent or (copy[RANK_MS] and isLive(copy))
  end
  return filter(away, function(copy) return not copy[RANK_MS] or (not isPresent and isCurrent[copy]) end)
end

local function mayResolve(needed, whole)
  return find(needed, function(copy)
    return awayOf(copy) == 'returning' or (copy[SHA256] and find(whole, function(other)
      return other[SIZE] and other[SIZE] == copy[SIZE] and not (other[SHA256] or other[DAMAGED])
    end))
  end)
end

local function countingCopies(copies, want)
  local known = filter(copies, function(copy)
    if isLive(copy) then return true end
    local away = awayOf(copy)
    return away and (not want.tolerate or (want.tolerate == 'away' and away == 'returning'))
  end)
  local exact = filter(known, function(copy) return copy[NAME] == want.name end)
  return #exact > 0 and exact or known
end

-- With 'away', it also returns the copies that are needed.
local function fittingCopies(copies, want)
  local counting = countingCopies(copies, want)
  if #counting == 0 then return 'unknown' end
  local function isAllowed(copy)
    return not (want.avoid and find(want.avoid, function(id) return id == copy[SERVER] end))
  end
  local present = filter(counting, isLive)
  local whole = filter(present, function(copy) return not copy[SETTLING] end)
  local right = want.sha256 and copiesWithHash(whole, want, isAllowed) or currentCopies(whole)
  if #right == 0 or (not want.sha256 and want.tolerate ~= 'all') then
    if #whole < #present then return 'settling' end
    local away = filter(counting, awayOf)
    local needed = #away > 0 and neededAway(whole, away, want.sha256) or away
    if #needed > 0 then return mayResolve(needed, whole) and 'settling' or 'away', needed end
    if #right == 0 then return 'mismatch' end
  end
  local fitting = want.avoid and filter(right, isAllowed) or right
  return #fitting > 0 and fitting or 'avoided'
end

local function leastLoaded(entry, copies)
  local best, bestShare
  for _, copy in ipairs(copies) do
    local share = slotsInUse(entry, copy) / copy[MAX]
    if share < 1 and (not best or share < bestShare
      or (share == bestShare and servers[copy[SERVER]].load < servers[best[SERVER]].load)) then
      best, bestShare = copy, share
    end
  end
  return best
end

-- The copies that fit, or why there are none.
local function fitting(entry, want)
  if mayLackNewer() and not want.sha256 and want.tolerate ~= 'all' then return 'settling' end
  -- The usual case leaves nothing to choose.
  local copies = uncovered(entry, entry.copies)
  local only = #copies == 1 and copies[1]
  if only and not (want.sha256 or want.avoid or only[SETTLING]) and isLive(only) then return copies end
  local found, needed = fittingCopies(copies, want)
  if (found == 'unknown' and isLoading()) or (found == 'mismatch' and mayLackCopies()) then
    return 'settling'
  end
  return found, needed
end
