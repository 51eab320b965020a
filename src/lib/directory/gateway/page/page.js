// Runs in the browser. Text from the repository enters the page only as text nodes.
// It is embedded as it is written, so its types are in comments.

/** @import { FileActivity, ListedFile, ListReply, RepositoryStatus, ServerStatus } from "../../../codec/native/directory-messages.ts" */
/** @typedef {RepositoryStatus & { directory: { port: number, tls: boolean, needsToken: boolean } }} Status */
/** @typedef {ListedFile | { name: string, isFolder: true }} Entry A folder's name has no slash at its end. */
/** @import { Finding } from "../../../codec/native/repair-messages.ts" */
/** @typedef {Node | string | false | 0 | undefined} Child */
/** @typedef {(Child | Child[])[]} Cells */

const STATUS_MS = 1000;
const FILES_MS = 3000;
const TYPING_MS = 150;
const REQUEST_MS = 10_000;
const CHART_MS = 120_000;
/** Servers report about once a second, so a shorter span would make a steady rate look ragged. */
const RATE_SPAN_MS = 4000;
const PAGE_FILES = 50;
const FEW_ACTIVE = 8;
const DOWNLOAD_WAIT_SECONDS = 240;

// Not `location.href`: `fetch` refuses an address with a login in it.
const base = location.origin + location.pathname;
/** @param {string} selector */
const $ = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
/** @param {number} value */
const number = (value) => value.toLocaleString("en");

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {Child[]} children
 */
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.flatMap((child) => child || []));
  return made;
}

/** @type {(selector: string, text: string) => void} */
function setText(selector, text) {
  if ($(selector).textContent !== text) $(selector).textContent = text;
}

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power && 1)} ${["", "Ki", "Mi", "Gi", "Ti", "Pi"][power]}B`;
}

/** @param {number} ms */
function time(ms) {
  return new Date(ms).toLocaleString("sv", { dateStyle: "short", timeStyle: "short" });
}

/** @param {{ host: string, port: number }} server */
function address({ host, port }) {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Control characters and the marks that reorder text could make one name pass for another. */
const HIDDEN_MARKS = /[\p{Cc}\p{Bidi_Control}]/gu;

/** @param {{ name: string }} file */
function nameOf({ name }) {
  /** @param {string} mark */
  const visible = (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return element("bdi", {}, name.replace(HIDDEN_MARKS, visible));
}

/** @param {string} name */
function encodeName(name) {
  return name.split("/").map(encodeURIComponent).join("/");
}

/**
 * One word for bash or zsh, in which nothing runs and nothing is hidden.
 * @param {string} text
 */
function shellWord(text) {
  if (/^[\w./:@+-][\w./:@+=-]*$/.test(text)) return text;
  /** @param {string} mark */
  const spelled = (mark) => `'$'${encodeURIComponent(mark).replaceAll("%", "\\x")}''`;
  return `'${text.replaceAll("'", "'\\''").replace(HIDDEN_MARKS, spelled)}'`;
}

/** @param {string} text */
function tag(text, className = "") {
  return element("span", { className: `tag ${className}` }, text);
}

/** @type {WeakMap<Element, string>} */
const keyOfRow = new WeakMap();

/**
 * Rows that have not changed stay in place, so that focus and selection outlive a refresh.
 * @template Item
 * @param {string} section
 * @param {Item[]} items
 * @param {(item: Item) => Cells} cellsOf
 */
function fill(section, items, cellsOf) {
  const body = /** @type {HTMLTableSectionElement} */ ($(`${section} tbody`));
  const focused = [...body.querySelectorAll("a")].find((link) => link === document.activeElement)?.href;
  const keys = items.map((item) => JSON.stringify(item));
  for (const row of [...body.rows]) if (!keys.includes(keyOfRow.get(row) ?? "")) row.remove();
  for (const [index, item] of items.entries()) {
    const key = keys[index] ?? "";
    const present = body.rows.item(index);
    if (present && keyOfRow.get(present) === key) continue;
    const cells = cellsOf(item).map((cell) => element("td", {}, ...[cell].flat()));
    keyOfRow.set(body.insertBefore(element("tr", {}, ...cells), present), key);
  }
  while (body.rows.length > items.length) body.deleteRow(-1);
  [...body.querySelectorAll("a")].find((link) => link.href === focused)?.focus({ preventScroll: true });
}

/** @type {(path: string, signal?: AbortSignal) => Promise<unknown>} */
async function load(path, signal) {
  const signals = [AbortSignal.timeout(REQUEST_MS), signal ?? []].flat();
  const response = await fetch(new URL(path, base), { signal: AbortSignal.any(signals) }).catch(() => {
    throw new Error("The directory does not answer.");
  });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

/** @type {Map<string, string>} */
const faults = new Map();

/** @type {(part: string, error?: unknown) => void} */
function setFault(part, error) {
  if (error instanceof Error)
    faults.set(part, `${error.message} What you see may be out of date. Trying again.`);
  else faults.delete(part);
  setText("#fault", [...faults.values()][0] ?? "");
  $("#fault").hidden = faults.size === 0;
}

// Throughput

/** @type {Map<string, number>} */
const sentByServer = new Map();
/** @type {{ atMs: number, bytes: number, rate?: number }[]} */
const samples = [];

/** @param {ServerStatus[]} servers */
function showThroughput(servers) {
  const atMs = performance.now();
  let bytes = samples.at(-1)?.bytes ?? 0;
  // By server, so that one that joins or leaves moves no total.
  for (const { id, sentBytes = 0 } of servers)
    bytes += Math.max(0, sentBytes - (sentByServer.get(id) ?? sentBytes));
  sentByServer.clear();
  for (const { id, sentBytes = 0 } of servers) sentByServer.set(id, sentBytes);
  const from = samples.findLast((sample) => atMs - sample.atMs >= RATE_SPAN_MS) ?? samples[0];
  samples.push({ atMs, bytes, rate: from && ((bytes - from.bytes) * 1000) / (atMs - from.atMs) });
  while (atMs - (samples[0]?.atMs ?? atMs) > CHART_MS) samples.shift();

  const rated = samples.flatMap(({ atMs, rate }) => (rate === undefined ? [] : { atMs, rate }));
  const [first, last] = [rated[0], rated.at(-1)];
  if (!first || !last) return;
  const peak = Math.max(...rated.map((sample) => sample.rate));
  const spanMs = Math.max(CHART_MS / 6, atMs - first.atMs);
  const points = rated.map(({ atMs: ms, rate }) => [
    600 - ((atMs - ms) / spanMs) * 600,
    59 - (rate / (peak || 1)) * 54,
  ]);
  $("#chart-line").setAttribute("points", points.join(" "));
  $("#chart-area").setAttribute("points", `${points[0]?.[0]},60 ${points.join(" ")} 600,60`);
  setText("#rate", `${size(last.rate)}/s`);
  setText("#peak", `peak ${size(peak)}/s`);
}

// Servers, slots and queues

let showsAllActive = false;

/** @type {(file: FileActivity) => Cells} */
function activityCells(file) {
  const meter = element("span", { className: "meter" });
  // A slot counts twice for a moment while it passes from the gateway to a server.
  const inUse = Math.min(file.slotsInUse, file.slots);
  meter.style.setProperty("--full", `${(100 * inUse) / file.slots}%`);
  return [
    [nameOf(file), file.slots === 0 && tag("not there yet")],
    file.slots === 0 ? "–" : [meter, `${number(inUse)} of ${number(file.slots)}`],
    number(file.queued),
    number(file.sharers),
  ];
}

/** @param {ServerStatus[]} servers */
function showUpstreams(servers) {
  const rows = servers.flatMap(({ host, port, upstreams = [] }) =>
    upstreams.map((each) => ({ ...each, host, port })),
  );
  fill("#upstreams", rows, (row) => [
    [row.prefix || ".", tag(row.url), tag(`${size(row.cachedBytes)} on ${row.host}:${row.port}`)],
    number(row.hits),
    number(row.misses),
    number(row.evictions),
    size(row.fetchedBytes),
  ]);
  $("#upstreams").hidden = rows.length === 0;
}

/** @type {(server: ServerStatus) => Cells} */
function serverCells(server) {
  /** @type {Child[]} */
  const tags = [
    server.httpPort && tag(`HTTP ${server.httpPort}`),
    server.tls && tag("TLS"),
    server.writable &&
      tag(server.freeBytes === undefined ? "writable" : `writable, ${size(server.freeBytes)} free`),
    server.zone && tag(`zone ${server.zone}`),
    server.retiring && tag("retiring", "warn"),
    server.loading && tag("reading its folder", "warn"),
    server.unreadable?.length && tag("cannot read all of its folder", "warn"),
  ];
  const sent = server.sentBytes === undefined ? "–" : size(server.sentBytes);
  return [[address(server), ...tags], number(server.files), number(server.slotsInUse), sent];
}

/** @param {Status} status */
function showAway({ away = [] }) {
  const rows = away.map(({ awayMs, ...server }) => ({ ...server, minutes: Math.floor(awayMs / 60_000) }));
  fill("#away", rows, (server) => [
    [address(server), server.writable && tag("writable")],
    server.minutes === 0 ? "under a minute" : `${number(server.minutes)} min`,
  ]);
  $("#away").hidden = rows.length === 0;
}

/** @type {Status["directory"] | undefined} */
let knownDirectory;

/** @param {Status["directory"]} directory */
function directoryFlag({ tls, port }) {
  return `--dfr ${shellWord(`${tls ? "dfrs://" : ""}${location.hostname}:${port}`)}`;
}

/** @param {Status} status */
function showEmptyState({ servers, directory }) {
  const token = directory.needsToken ? "DFR_TOKEN=… " : "";
  const flag = directoryFlag(directory);
  const [why, how] =
    servers.length === 0
      ? ["No file server has joined. Start one on a folder, and its files appear here:", `fs ${flag} FOLDER`]
      : [
          "Put a file in a served folder, or push one to a server that has --writable:",
          `cl push ${flag} FILE`,
        ];
  setText("#empty-why", why);
  setText("#empty-how", token + how);
}

/** @type {number | undefined} */
let knownNames;

async function refreshStatus() {
  const status = /** @type {Status} */ (await load("api/status"));
  const { names, servers, active } = status;
  const totals = { servers: servers.length, slots: status.slotsInUse, queued: status.queued };
  for (const [key, value] of Object.entries(totals)) setText(`#total-${key}`, number(value));
  showThroughput(servers);
  showEmptyState(status);
  showAway(status);
  fill("#activity", showsAllActive ? active : active.slice(0, FEW_ACTIVE), activityCells);
  fill("#servers", servers, serverCells);
  showUpstreams(servers);
  setText("#all-activity", showsAllActive ? "Show fewer" : `Show the ${active.length} busiest`);
  $("#all-activity").hidden = active.length <= FEW_ACTIVE;
  // A token that is limited to prefixes is not told how many names there are.
  setText("#total-names", status.scoped ? "–" : number(names));
  const isEmpty = names === 0 && !status.scoped && !servers.some((server) => server.upstreams);
  $("#empty").hidden = !isEmpty;
  $("#files").hidden = isEmpty;
  knownDirectory = status.directory;
  maySeeProblems = !status.scoped;
  showCommand();
  $("#activity").hidden = active.length === 0;
  $("#servers").hidden = servers.length === 0;
  if (knownNames === 0 && names > 0) showFiles();
  knownNames = names;
}

// Problems

const PROBLEM_TAGS = {
  short: "short of copies",
  damaged: "damaged",
  lost: "lost",
  conflict: "in conflict",
  away: "only on servers that are away",
};
/** Stays false for a token that is limited to prefixes. */
let maySeeProblems = false;

async function showProblems() {
  if (!maySeeProblems) return;
  const { total = 0, findings = [] } = /** @type {{ total?: number, findings?: Finding[] }} */ (
    await load("api/check")
  );
  fill("#problems", findings, (finding) => [
    [nameOf(finding), ...finding.problems.map((problem) => tag(PROBLEM_TAGS[problem], "warn"))],
    `${number(finding.copies)} of ${number(finding.wanted)}`,
  ]);
  setText(
    "#problems-count",
    total > findings.length ? `The first of ${number(total)}. cl check lists them all.` : "",
  );
  $("#problems").hidden = total === 0;
}

// Files

const searchBox = /** @type {HTMLInputElement} */ ($("#search"));
/**
 * The name after which each page up to the present one starts.
 * @type {(string | undefined)[]}
 */
let starts = [undefined];
/** @type {string | undefined} */
let next;
/** @type {AbortController | undefined} */
let loading;

/** @type {{ folder: string, search: string, entries: Entry[] }} */
let onScreen = { folder: "", search: "", entries: [] };

/** The folder is kept in the address, so that Back, reloading and bookmarks work. */
function currentFolder() {
  try {
    return decodeURIComponent(location.hash.slice(1)).split("/").filter(Boolean).join("/");
  } catch {
    return "";
  }
}

/** @type {(folder: string, label: string, className?: string) => HTMLElement} */
function folderLink(folder, label, className = "") {
  return element("a", { href: `#/${encodeName(folder)}`, className }, nameOf({ name: label }));
}

function showTrail() {
  const parts = currentFolder().split("/").filter(Boolean);
  const steps = ["All files", ...parts].map((label, depth) =>
    depth === parts.length
      ? element("span", { ariaCurrent: "location" }, nameOf({ name: label }))
      : folderLink(parts.slice(0, depth).join("/"), label),
  );
  $("#trail").replaceChildren(...steps.flatMap((step, depth) => (depth === 0 ? [step] : [" / ", step])));
}

/** @type {(folder: string, name: string) => string} */
function below(folder, name) {
  return folder === "" ? name : name.slice(folder.length + 1);
}

/** Returns what the command fetches, and its arguments. */
function fetchOnScreen() {
  const { folder, search, entries } = onScreen;
  /** @param {string} name */
  const operand = (name) => (name.startsWith("-") ? ["--", name] : [name]);
  const whole = operand(folder || ".");
  if (search === "") return { what: folder ? "this folder" : "everything", words: ["-r", ...whole] };
  const [first] = entries;
  if (first && entries.length === 1) return { what: "this file", words: operand(first.name) };
  // As parts of the folder, because files from different folders may have the same last part.
  const patterns = entries.map(({ name }) => `/${below(folder, name).replace(/[\\*?[\]{}]| $/g, "\\$&")}`);
  const words = ["-r", ...patterns.flatMap((pattern) => ["--include", pattern]), ...whole];
  return { what: `these ${entries.length} files`, words };
}

function showCommand() {
  $("#fetch").hidden = !knownDirectory || onScreen.entries.length === 0;
  if (!knownDirectory) return;
  const { what, words } = fetchOnScreen();
  setText("#fetch-what", `To fetch ${what}${knownDirectory.needsToken ? ", with DFR_TOKEN set" : ""}:`);
  setText("#fetch-how", `cl fetch ${directoryFlag(knownDirectory)} ${words.map(shellWord).join(" ")}`);
}

/** @type {(entry: Entry & { label: string }) => Cells} */
function entryCells(entry) {
  if ("isFolder" in entry) return [folderLink(entry.name, `${entry.label}/`, "folder"), "", "", ""];
  const { name, content, copies, conflict, locations = [] } = entry;
  const label = nameOf({ name: entry.label });
  if (copies === 0) return [[label, tag("being written")], "–", "–", "–"];
  const href = `${base}files/${encodeName(name)}?wait=${DOWNLOAD_WAIT_SECONDS}`;
  const versions = (conflict ? locations : []).flatMap(({ content: own, ...server }) => {
    const facts = own && [size(own.size), time(own.mtimeMs), own.sha256?.slice(0, 12) ?? "not hashed yet"];
    return facts ? element("small", {}, `${address(server)} has ${facts.join(", ")}`) : [];
  });
  const link = element("a", { href, title: "Download" }, label);
  return [
    [link, conflict && tag("conflict", "warn"), ...versions],
    content ? size(content.size) : "–",
    number(copies),
    content ? time(content.mtimeMs) : "–",
  ];
}

/**
 * The directory looks through only so many names for each request.
 * @param {{ folder: string, search: string }} view
 * @param {AbortSignal} signal
 * @returns {Promise<{ entries: Entry[], after: string | undefined }>}
 */
async function loadPage(view, signal) {
  const files = [];
  let after = starts.at(-1);
  do {
    const query = new URLSearchParams({ ...view, ...(after && { after }) });
    const page = /** @type {ListReply & { folders?: string[] }} */ (await load(`api/files?${query}`, signal));
    if (page.folders) {
      /** @type {Entry[]} */
      const folders = page.folders.map((name) => ({ name: name.slice(0, -1), isFolder: true }));
      return { entries: [...folders, ...page.files], after: page.next };
    }
    files.push(...page.files);
    after = page.next;
  } while (after !== undefined && files.length < PAGE_FILES);
  if (files.length <= PAGE_FILES) return { entries: files, after };
  return { entries: files.slice(0, PAGE_FILES), after: files[PAGE_FILES - 1]?.name };
}

async function showFiles() {
  loading?.abort();
  loading = new AbortController();
  const { signal } = loading;
  const search = searchBox.value.trim();
  const folder = currentFolder();
  try {
    const { entries, after } = await loadPage({ folder, search }, signal);
    if (signal.aborted) return;
    next = after;
    onScreen = { folder, search, entries };
    fill(
      "#files",
      entries.map((entry) => ({ ...entry, label: below(folder, entry.name) })),
      entryCells,
    );
    showCommand();
    const first = (starts.length - 1) * PAGE_FILES;
    const none = first > 0 ? "No more files." : search ? `No name contains “${search}”.` : "No files here.";
    const kind = entries.some((entry) => "isFolder" in entry) ? "Entries" : "Files";
    setText(
      "#shown",
      entries.length > 0 ? `${kind} ${number(first + 1)} to ${number(first + entries.length)}` : none,
    );
    // Not `disabled`, which would drop the keyboard's focus on the last page.
    $("#previous").ariaDisabled = String(starts.length === 1);
    $("#next").ariaDisabled = String(next === undefined);
    setFault("files");
  } catch (error) {
    if (!signal.aborted) setFault("files", error);
  } finally {
    if (!signal.aborted) loading = undefined;
  }
}

/** @param {typeof starts} newStarts */
function turnTo(newStarts) {
  starts = newStarts;
  next = undefined;
  showFiles();
}

/** @type {ReturnType<typeof setTimeout> | undefined} */
let typing;
searchBox.addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(() => turnTo([undefined]), TYPING_MS);
});
addEventListener("hashchange", () => {
  searchBox.value = "";
  showTrail();
  turnTo([undefined]);
});
showTrail();
$("#next").addEventListener("click", () => next !== undefined && turnTo([...starts, next]));
$("#previous").addEventListener("click", () => starts.length > 1 && turnTo(starts.slice(0, -1)));
$("#all-activity").addEventListener("click", () => {
  showsAllActive = !showsAllActive;
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target === searchBox || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  searchBox.focus();
});

// Theme

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
const { dataset } = document.documentElement;
const otherTheme = () =>
  (dataset.theme ? dataset.theme === "dark" : systemIsDark.matches) ? "light" : "dark";
const labelTheme = () => setText("#theme", otherTheme() === "dark" ? "Dark theme" : "Light theme");

/** @param {string} [chosen] */
function useTheme(chosen) {
  if (chosen) dataset.theme = chosen;
  try {
    if (chosen) localStorage.theme = chosen;
    else dataset.theme = localStorage.theme ?? "";
  } catch {
    // Where storage is blocked, the choice lasts until the page is left.
  }
  labelTheme();
}

$("#theme").addEventListener("click", () => useTheme(otherTheme()));
systemIsDark.addEventListener("change", labelTheme);
useTheme();

/**
 * A tab that nobody looks at costs the directory nothing.
 * @param {() => unknown} step
 * @param {number} pauseMs
 */
async function repeat(step, pauseMs) {
  for (;;) {
    const startedMs = performance.now();
    if (!document.hidden) await step();
    // A costly search is repeated less often.
    const restMs = Math.max(pauseMs, Math.min(30_000, 10 * (performance.now() - startedMs)));
    await new Promise((resolve) => setTimeout(resolve, restMs));
  }
}

setText("#address", location.host);
repeat(
  () =>
    refreshStatus().then(
      () => setFault("status"),
      (error) => setFault("status", error),
    ),
  STATUS_MS,
);
repeat(() => loading ?? showFiles(), FILES_MS);
repeat(
  () =>
    showProblems().then(
      () => setFault("problems"),
      (error) => setFault("problems", error),
    ),
  FILES_MS,
);
