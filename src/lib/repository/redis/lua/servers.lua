-- Servers, their copies, and the reports on them.

local function noteMoving()
  call('ZREMRANGEBYSCORE', P .. 'moving', '-inf', digits(now))
  meta.movingUntil = tonumber(call('ZRANGE', P .. 'moving', -1, -1, 'WITHSCORES')[2]) or 0
end

-- Its copies stop being live at once, since no server has their token. They are swept away later.
local function depart(server, backWithinMs, forGood)
  servers[server.id] = false
  changedServers[server.id] = true
  if server.loading then meta.loadingServers = meta.loadingServers - 1 end
  if server.instance and not forGood and request.awayMs > 0 then
    beginAbsence(server, backWithinMs, 0)
  else
    endAbsence(server.id)
    table.insert(meta.deadTokens, server.token)
  end
  -- An older copy elsewhere may now be the one to hand out, and its waiters must not wait for the sweep.
  if server.files > STEP then meta.settleFrom = '0' end
  if backWithinMs then
    call('ZADD', P .. 'moving', digits(now + backWithinMs), server.id)
    noteMoving()
  end
end

local function ownServer(op)
  local server = serverOf(op.server)
  return server and server.token == session .. '-' .. op.id and server
end

-- Of two connections with one server id, the one that was stamped later speaks for it.
function OPS.announce(op)
  local server = ownServer(op)
  if not server then
    local rival = serverOf(op.server)
    local isTwin = rival and rival.instance and op.instance and rival.instance ~= op.instance
      and rival.address ~= op.address
    if isTwin and not op.stamp then return '"taken"' end
    noteArrival(op.instance and not op.returning)
    local stamp = op.stamp or math.max(nextStamp(), rival and rival.stamp + 1 or 0)
    if rival and rival.stamp > stamp then return 'false' end
    if rival then
      depart(rival)
      mail(rival.session, '{"id":"' .. rival.connection .. '"}')
    end
    server = {
      id = op.server, session = session, connection = op.id, token = session .. '-' .. op.id,
      stamp = stamp, files = 0, load = 0, instance = op.instance, address = op.address,
    }
    servers[op.server] = server
  end
  meta.loadingServers = meta.loadingServers + (op.loading and 1 or 0) - (server.loading and 1 or 0)
  server.loading, server.door, server.facts = op.loading, op.door, op.facts
  changedServers[server.id] = true
  if not op.loading then endAbsence(server.id) end
  if not op.loading and call('ZREM', P .. 'moving', server.id) == 1 then noteMoving() end
  return digits(server.stamp)
end

function OPS.depart(op)
  local server = ownServer(op)
  if server then depart(server, op.backWithinMs, op.forGood) end
end

-- For a server that is away and will not return.
function OPS.forget(op)
  if not serverOf(op.server) then endAbsence(op.server) end
end

-- Manifests are not counted as files.
local function isManifest(name) return string.sub('/' .. name, -#MANIFEST_BASE - 1) == '/' .. MANIFEST_BASE end
local function isFile(name) return not (isManifest(name) or isTombstone(name)) end

local function indexNotes(entry, name)
  local hasNote = find(entry.copies, function(copy) return copy[NAME] == name and copy[NOTE] end)
  if hasNote then call('ZADD', P .. 'notes', 0, string.sub(name, 2)) else call('ZREM', P .. 'notes', string.sub(name, 2)) end
end

local function unplace(entry, copy)
  entry.copies = filter(entry.copies, function(other) return other ~= copy end)
  entry.copiesChanged = true
  if copy[NOTE] then indexNotes(entry, copy[NAME]) end
  if not find(entry.copies, function(other) return other[NAME] == copy[NAME] end) then
    call('ZREM', P .. 'index', copy[NAME])
    if isManifest(copy[NAME]) then call('SREM', P .. 'manifests', copy[NAME]) end
  end
end

local function copyOf(entry, server, name)
  return find(entry.copies, function(copy) return copy[TOKEN] == server.token and copy[NAME] == name end)
end

local function place(server, file)
  local entry = entryOf(file.key or file.name)
  local copy = copyOf(entry, server, file.name)
  if not copy then
    -- What a server says now replaces what it said before it was away.
    local earlier = absenceOf(server.id) and find(entry.copies, function(other)
      return other[SERVER] == server.id and other[NAME] == file.name
    end)
    if earlier then unplace(entry, earlier) end
    copy = { server.id, server.token, file.id, file.name, 0, 0 }
    table.insert(entry.copies, copy)
    if not isTombstone(file.name) then call('ZADD', P .. 'index', 0, file.name) end
    call('SADD', P .. 'placed:' .. server.token, entry.key)
    if isFile(file.name) then server.files = server.files + 1
    elseif not isTombstone(file.name) then call('SADD', P .. 'manifests', file.name) end
    addLoad(server, slotsInUse(entry, copy))
  end
  addLoad(server, file.busy - copy[BUSY])
  copy[MAX], copy[BUSY], copy[SETTLING] = file.max, file.busy, file.settling or false
  copy[RANK_MS], copy[SHA256], copy[JSON] = file.rankMs or false, file.sha256 or false, file.json
  copy[SIZE], copy[DAMAGED] = file.size or false, file.damaged or false
  local hadNote = copy[NOTE]
  -- The array may have no gaps, and ends at the last field that it needs.
  copy[RANK], copy[EXECUTABLE], copy[NOTE] = file.rank or false, file.executable or (file.note and false), file.note
  if hadNote or file.note then indexNotes(entry, file.name) end
  entry.copiesChanged = true
  if isTombstone(file.name) then entry = entryOf(string.sub(entry.key, 2)) end
  if file.rank then askForReviews(entry, (string.gsub(file.name, '^/', ''))) end
  serveQueue(entry)
end

local function remove(server, file)
  local entry = entryOf(file.key or file.name)
  local copy = copyOf(entry, server, file.name)
  if not copy then return end
  unplace(entry, copy)
  if not find(entry.copies, function(other) return other[TOKEN] == server.token end) then
    call('SREM', P .. 'placed:' .. server.token, entry.key)
  end
  if isFile(file.name) then server.files = server.files - 1 end
  addLoad(server, -slotsInUse(entry, copy))
  serveQueue(entry)
end

function OPS.update(op)
  local server = ownServer(op)
  if not server then return 'false' end
  for _, file in ipairs(op.gone) do
    if not isTombstone(file.name) then remove(server, file) end
  end
  for _, file in ipairs(op.files) do place(server, file) end
  -- Only now, or a waiter could be offered a removed copy before the new version is here.
  for _, file in ipairs(op.gone) do
    if isTombstone(file.name) then
      remove(server, file)
      serveQueue(entryOf(string.sub(file.key or file.name, 2)))
    end
  end
  return 'true'
end

-- Puts back some copies of a server that is away. Returns false if the shard has later news of it.
function OPS.recall(op)
  if serverOf(op.server) then return 'false' end
  local lost = {
    id = op.server, token = session .. '-' .. op.id, door = op.door, facts = op.facts, files = 0, load = 0,
  }
  local absence = absenceOf(lost.id)
  if not (absence and absence.tokens[lost.token]) then
    -- Within a second, it is the same loss, which Redis has not forgotten.
    if absence and absence.since > now - op.agoMs - 1000 then return 'false' end
    endAbsence(lost.id)
    -- It may be connected to a directory that has not yet rebuilt its part.
    beginAbsence(lost, request.graceMs, op.agoMs)
  end
  for _, file in ipairs(op.files) do place(lost, file) end
  return 'true'
end

-- No UTF-8 text has the byte 255, so it ends the range of a prefix.
function OPS.names(op)
  local from = op.after and '(' .. op.after or '[' .. op.prefix
  local lists = {}
  for i, index in ipairs(op.indexes) do
    local names = call('ZRANGEBYLEX', P .. index, from, '(' .. op.prefix .. '\255', 'LIMIT', 0, op.limit)
    for j, name in ipairs(names) do names[j] = cjson.encode(name) end
    lists[i] = array(names)
  end
  return '{"loading":' .. tostring(isLoading()) .. ',"lists":' .. array(lists) .. ',"away":' .. awayServers() .. '}'
end

local function traceOf(copy) return '{"server":"' .. copy[SERVER] .. '",' .. copy[JSON] .. '}' end

-- For each name: [whole copies, whether one is settling, copies that are away, notes], or null if
-- it has none at all. It may stop short.
function OPS.locations(op)
  local found, total = {}, 0
  for i, file in ipairs(op.files) do
    local entry = entryOf(file.key or file.name)
    local copies = uncovered(entry, knownCopies(entry, file.name))
    local locations, settling, away = {}, false, {}
    for _, copy in ipairs(copies) do
      if not isLive(copy) then away[#away + 1] = locationOf(copy)
      elseif copy[SETTLING] then settling = true
      else locations[#locations + 1] = locationOf(copy) end
    end
    local notes = op.notes and uncoveredNotes(entry, file.name) or {}
    for j, note in ipairs(notes) do notes[j] = traceOf(note) end
    found[i] = #copies + #notes > 0 and array({ array(locations), tostring(settling), array(away), array(notes) }) or 'null'
    total = total + #copies + #notes
    if total > LOCATIONS_PER_PAGE then break end
  end
  return '{"loading":' .. tostring(isLoading()) .. ',"found":' .. array(found) .. '}'
end

-- For each name, its copies and tombstones, or null.
function OPS.traces(op)
  local found = {}
  for i, file in ipairs(op.files) do
    local entry = entryOf(file.key or file.name)
    local lists = { knownCopies(entry, file.name), tombstonesOf(entry, file.name) }
    for _, list in ipairs(lists) do
      for j, copy in ipairs(list) do list[j] = traceOf(copy) end
    end
    found[i] = #lists[1] + #lists[2] > 0
      and '{"copies":' .. array(lists[1]) .. ',"tombstones":' .. array(lists[2]) .. '}' or 'null'
  end
  return '{"loading":' .. tostring(isLoading()) .. ',"starting":' .. tostring(mayLackCopies())
    .. ',"found":' .. array(found) .. '}'
end

local function allServers()
  local all = {}
  for id in pairs(changedServers) do all[id] = servers[id] or nil end
  for _, id in ipairs(call('HKEYS', P .. 'servers')) do all[id] = serverOf(id) or nil end
  return all
end

function OPS.servers()
  local found = {}
  for _, server in pairs(allServers()) do
    found[#found + 1] = '{' .. server.facts .. ',"files":' .. server.files
      .. ',"slotsInUse":' .. digits(server.load) .. '}'
  end
  local names = math.max(0, call('ZCARD', P .. 'index') - call('SCARD', P .. 'manifests'))
  return '{"names":' .. names .. ',"servers":' .. array(found)
    .. ',"away":' .. awayServers() .. ',"starting":' .. tostring(now < meta.graceUntil) .. '}'
end

local function scanActive(cursor, visit)
  local page = call('HSCAN', ACTIVE, cursor, 'COUNT', STEP)
  for i = 1, #page[2], 2 do visit(entryOf(page[2][i])) end
  return page[1]
end

function OPS.activity(op)
  local found = {}
  local cursor = scanActive(op.cursor, function(entry)
    local live, slots, used = filter(entry.copies, isLive), 0, 0
    for _, copy in ipairs(live) do slots, used = slots + copy[MAX], used + slotsInUse(entry, copy) end
    if used + entry.queued + entry.sharers == 0 then return end
    found[#found + 1] = '{"name":' .. cjson.encode(live[1] and live[1][NAME] or entry.key)
      .. ',"slots":' .. digits(slots) .. ',"slotsInUse":' .. digits(used)
      .. ',"queued":' .. entry.queued .. ',"sharers":' .. entry.sharers .. '}'
  end)
  return '{"cursor":"' .. cursor .. '","files":' .. array(found) .. '}'
end
