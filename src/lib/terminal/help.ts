import { type Flag, type Usage, variableOf } from "./flags.ts";
import { table } from "./text.ts";

function flagRow(usage: Usage, name: string, flag: Flag<unknown>): string[] {
  const variable = flag.env && variableOf(usage, name);
  const remarks = [
    flag.fallback && `default ${flag.fallback}`,
    flag.repeats && "repeatable",
    variable,
  ].filter(Boolean);
  return [
    `${flag.short ? `-${flag.short}, ` : ""}--${name}${flag.placeholder ? ` ${flag.placeholder}` : ""}`,
    remarks.length > 0 ? `${flag.help} (${remarks.join("; ")})` : flag.help,
  ];
}

export function helpText(usage: Usage): string {
  const flags = Object.entries(usage.flags).map(([name, flag]) => flagRow(usage, name, flag));
  const environment =
    usage.environment === "all" && "Every flag has an environment variable: --log-format is DFR_LOG_FORMAT.";
  const completion = usage.command.includes(" ")
    ? []
    : [["--completion SHELL", "Print the completion script for bash, zsh or fish"]];
  const sections = [
    `${usage.summary}\n`,
    `${`Usage: ${usage.command} [FLAGS] ${usage.operands}`.trimEnd()}\n`,
    `Examples:\n${table(usage.examples, "  ")}`,
    `Flags:\n${table([...flags, ["-h, --help", "Show this help"], ["-V, --version", "Show the version"], ...completion], "  ")}`,
    [usage.notes, environment].flatMap((note) => (note ? `${note}\n` : [])).join(""),
  ];
  return sections.filter(Boolean).join("\n");
}
