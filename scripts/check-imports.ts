import fs from "node:fs";
import path from "node:path";

/** The parts of src/lib, lowest first. A part may import only those before it. */
const PARTS = [
  "core",
  "runtime",
  "model",
  "codec",
  "auth",
  "net",
  "transfer",
  "volume",
  "repository",
  "directory",
  "doors",
  "server",
  "client",
  "terminal",
];

const IMPORT = /(?:from|import|require)\s*\(?\s*"([^"]+)"/g;
const COMMENT_OR_STRING = /\/\/.*|\/\*[\s\S]*?\*\/|"(?:\\.|[^"\\\n])*"/g;

function specifiersIn(source: string): string[] {
  const code = source.replace(COMMENT_OR_STRING, (text) => (text.startsWith('"') ? text : ""));
  return Array.from(code.matchAll(IMPORT), ([, specifier = ""]) => specifier);
}

/** `file` is relative to src/lib. */
export function importFaults(file: string, source: string): string[] {
  const [part = "", door] = file.split("/");
  if (!PARTS.includes(part)) return [`${part}/ is not one of the known parts`];
  const allowed = PARTS.slice(0, PARTS.indexOf(part));
  const faults: string[] = [];
  for (const specifier of specifiersIn(source)) {
    if (specifier.startsWith(".")) {
      const [target = "", otherDoor, below] = path.posix.join(path.posix.dirname(file), specifier).split("/");
      if (target !== part && !allowed.includes(target)) faults.push(`${part}/ may not import ${target}/`);
      if (part === "doors" && target === part && below && otherDoor !== door)
        faults.push("one door may not import another");
    } else if (
      (part === "codec" || part === "model") &&
      /^(?:node|bun):/.test(specifier) &&
      specifier !== "node:buffer"
    ) {
      faults.push(`${part}/ does no I/O, so it may not import ${specifier}`);
    }
  }
  if (part !== "runtime" && /\b(?:Bun|Deno)\b/.test(source.replace(COMMENT_OR_STRING, ""))) {
    faults.push("only runtime/ may name Bun or Deno");
  }
  return faults;
}

const COMMAND_LINE_WORDS = /(?<![\w-])(?:--[a-z$][\w-]*|-r\b|cl (?:fetch|push|ls|rm|status)\b)/g;
const COMMENT_OR_TEXT = /\/\/.*|\/\*[\s\S]*?\*\/|"(?:\\.|[^"\\\n])*"|`(?:\\.|[^`\\])*`/g;

/** Only terminal/ knows the command line. Elsewhere, a sentence gives advice in the words of core/advice.ts. */
export function flagFaults(file: string, source: string): string[] {
  if (file.startsWith("terminal/") || file === "core/flag-advice.ts") return [];
  return Array.from(source.matchAll(COMMENT_OR_TEXT), ([text]) => text)
    .filter((text) => !text.startsWith("/") && !text.includes("\n") && /[a-z] [a-z]|^.--[a-z]/.test(text))
    .flatMap((text) => text.match(COMMAND_LINE_WORDS) ?? [])
    .map((word) => `a message names "${word}"; use option() or REMEDIES from core/advice.ts`);
}

/**
 * The circles among `sources`, which maps a path to its text. Each starts and ends with the same file.
 * Type imports and lazy imports count: they tie two files together for the reader just the same.
 */
export function importCircles(sources: ReadonlyMap<string, string>): string[][] {
  const circles: string[][] = [];
  const finished = new Set<string>();
  const visit = (file: string, trail: readonly string[]): void => {
    if (trail.includes(file)) circles.push([...trail.slice(trail.indexOf(file)), file]);
    else if (!finished.has(file)) {
      for (const specifier of new Set(specifiersIn(sources.get(file) ?? ""))) {
        if (specifier.startsWith("."))
          visit(path.posix.join(path.posix.dirname(file), specifier), [...trail, file]);
      }
      finished.add(file);
    }
  };
  for (const file of sources.keys()) visit(file, []);
  return circles;
}

if (import.meta.main) {
  const root = path.resolve(import.meta.dir, "../src/lib");
  const files = (fs.readdirSync(root, { recursive: true }) as string[]).filter((file) =>
    file.endsWith(".ts"),
  );
  const sources = new Map(files.sort().map((file) => [file, fs.readFileSync(path.join(root, file), "utf8")]));
  const faults = [
    ...[...sources].flatMap(([file, source]) =>
      [...importFaults(file, source), ...flagFaults(file, source)].map(
        (fault) => `src/lib/${file}: ${fault}`,
      ),
    ),
    ...importCircles(sources).map(
      (circle) => `An import circle: ${circle.join(" → ")}. Move what they share into a file of its own.`,
    ),
  ];
  console.log(
    faults.length > 0 ? faults.join("\n") : `Imports point the right way in ${files.length} files.`,
  );
  process.exit(faults.length > 0 ? 1 : 0);
}
