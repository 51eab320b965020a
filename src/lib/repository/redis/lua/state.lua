-- The records of one shard. Each key starts with KEYS[1], whose braces put them in one hash slot.
--
--   meta              the directories' sessions, and the clearing up that is left to do
--   servers           server id -> the connection that speaks for it (its token), its facts and load
--   moving            server id -> until when it is expected back
--   away              server id -> the tokens of its lost connections, whose copies are kept for now
--   names             canonical name -> its copies; '/' and that name -> its tombstones
--   index             every name as spelled, in order
--   manifests         those of them that are manifests
--   notes             the names that have a link, a folder or a lost entry, in order
--   placed:TOKEN      the canonical names that one connection has registered
--   active            canonical name -> slots in use by copy, and how many wait and share
--   claims:SESSION    id -> a slot, a place in a queue or a share
--   mail:SESSION      messages for a directory
--   queue:NAME, lanes:NAME, lane:ID    the waiters for a name, as a whole and by what they want
--   swarm:SHA256+NAME, claimed         the sharers of one content, and the pieces shared out

local P = KEYS[1]
local NAMES, ACTIVE = P .. 'names', P .. 'active'
local call, pack = redis.call, cmsgpack.pack
local request = cjson.decode(ARGV[1])
local time = call('TIME')
local nowUs = time[1] * 1e6 + time[2]
local now = math.floor(nowUs / 1000)

local function unpacked(bytes) return bytes and cmsgpack.unpack(bytes) end
-- Lua's own conversion keeps only 14 digits.
local function digits(number) return string.format('%.0f', number) end
local function array(items) return '[' .. table.concat(items, ',') .. ']' end

-- Field names are part of the stored format. `settleFrom` is the cursor of a scan that serves every
-- queue; a session's `patienceEnds` is when the others stop waiting for it to put back its names.
local meta = unpacked(call('GET', P .. 'meta')) or {
  sessions = {}, awaited = {}, deadSessions = {}, deadTokens = {},
  loadingServers = 0, stamp = 0, calledAt = 0, movingUntil = 0,
  -- There may be directories that have not yet found Redis empty.
  graceUntil = now + request.graceMs, firstStartUntil = now + request.firstStartMs,
}

local function nextStamp()
  meta.stamp = math.max(nowUs, meta.stamp + 1)
  return meta.stamp
end

local function directoryOf(session) return string.match(session, '^[^-]+') end

local function isAlive(session)
  local current = meta.sessions[directoryOf(session)]
  return current ~= nil and current.id == session
end

local function wake(directory)
  if directory ~= request.directory then
    redis.pcall('PUBLISH', request.channels .. directory, request.shard)
  end
end

local function mail(session, message)
  if call('RPUSH', P .. 'mail:' .. session, message) == 1 then wake(directoryOf(session)) end
end

-- Servers and entries are read once in a call, and written at its end.
local servers, changedServers, entries = {}, {}, {}

local function serverOf(id)
  if servers[id] == nil then servers[id] = unpacked(call('HGET', P .. 'servers', id)) end
  return servers[id]
end

local function addLoad(server, slots)
  server.load = server.load + slots
  changedServers[server.id] = true
end

-- A copy is an array, to keep it small. Its id outlasts a rebuild, so the slots held at it do too.
local SERVER, TOKEN, ID, NAME, MAX, BUSY, SETTLING, RANK_MS, SHA256, JSON = 1, 2, 3, 4, 5, 6, 7, 8, 9, 10
local SIZE, DAMAGED, RANK, EXECUTABLE, NOTE = 11, 12, 13, 14, 15

local IDLE = { false, 0, 0 }

local function entryOf(key)
  local entry = entries[key]
  if not entry then
    local active = unpacked(call('HGET', ACTIVE, key)) or IDLE
    entry = {
      key = key, copies = unpacked(call('HGET', NAMES, key)) or {},
      used = active[1] or {}, queued = active[2], sharers = active[3], changed = false,
    }
    entries[key] = entry
  end
  return entry
end

local function isLive(copy)
  local server = serverOf(copy[SERVER])
  return server and server.token == copy[TOKEN]
end

local function filter(items, test)
  local kept = {}
  for i = 1, #items do
    if test(items[i]) then kept[#kept + 1] = items[i] end
  end
  return kept
end

local function find(items, test)
  for i = 1, #items do
    if test(items[i]) then return items[i] end
  end
end

local absences = {}

-- `meta.awayUntil` is when the first absence ends, and nil while there is none.
local function absenceOf(id)
  if meta.awayUntil and absences[id] == nil then absences[id] = unpacked(call('HGET', P .. 'away', id)) end
  return absences[id]
end

-- Its server is loading again, or is expected at another directory in a moment.
local function isReturning(absence) return serverOf(absence.id) or now < absence.movingUntil end

-- 'away' or 'returning' for a copy that is kept for a lost server, and otherwise nil.
local function awayOf(copy)
  local absence = absenceOf(copy[SERVER])
  if not (absence and absence.tokens[copy[TOKEN]]) then return nil end
  -- A directory of the first release takes a server back without ending its absence.
  local server = serverOf(absence.id)
  if server and not server.loading then return nil end
  return isReturning(absence) and 'returning' or 'away'
end

local function slotsInUse(entry, copy) return (entry.used[copy[ID]] or 0) + copy[BUSY] end

local function locationOf(copy)
  local server = isLive(copy) and servers[copy[SERVER]] or absenceOf(copy[SERVER])
  return '{"name":' .. cjson.encode(copy[NAME]) .. ',' .. copy[JSON] .. ',' .. server.door .. '}'
end

local function isBusy(copy) return copy[BUSY] > 0 end

local function saveEntry(entry)
  if entry.copiesChanged then
    if #entry.copies > 0 then call('HSET', NAMES, entry.key, pack(entry.copies))
    else call('HDEL', NAMES, entry.key) end
  elseif not entry.changed then
    return
  end
  if next(entry.used) or entry.queued + entry.sharers > 0 or find(entry.copies, isBusy) then
    call('HSET', ACTIVE, entry.key, pack({ entry.used, entry.queued, entry.sharers }))
  else
    call('HDEL', ACTIVE, entry.key)
  end
end

local function save()
  for _, entry in pairs(entries) do saveEntry(entry) end
  for id in pairs(changedServers) do
    if servers[id] then call('HSET', P .. 'servers', id, pack(servers[id]))
    else call('HDEL', P .. 'servers', id) end
  end
  call('SET', P .. 'meta', pack(meta))
end

local function anySession(test)
  for _, session in pairs(meta.sessions) do
    if test(session) then return true end
  end
  return false
end

local function isRestoring(session) return session.restoring end

local function holdsOthersUp(session)
  return session.restoring == 'claims' or (session.restoring == 'names' and now < session.patienceEnds)
end

-- Until every directory has put back its slots and waiters, a free slot may not be free. Until it
-- has put back its names, a copy may be outdated; but millions of names are not waited for.
local function isPaused() return next(meta.awaited) ~= nil or anySession(holdsOthersUp) end

local function mayLackCopies()
  return now < meta.graceUntil or now < meta.movingUntil or next(meta.awaited) ~= nil
    or anySession(isRestoring)
end

-- Redis has lost what it knew, and servers with newer copies may be on their way back.
local function mayLackNewer() return now < (meta.returningUntil or 0) end

local function isLoading() return meta.loadingServers > 0 or mayLackCopies() end
