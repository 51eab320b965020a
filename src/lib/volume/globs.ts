import picomatch from "picomatch";

/**
 * As in `.gitignore`: a pattern without a slash matches at any depth, one with a slash starts at
 * the top, and a folder's match covers all below it.
 */
export function globMatcher(patterns: readonly string[]): (name: string) => boolean {
  if (patterns.length === 0) return () => false;
  const globs = patterns.flatMap((pattern) => {
    const trimmed = pattern.normalize("NFC").replace(/\/+$/, "");
    const anchored = trimmed.includes("/") ? trimmed.replace(/^\.?\//, "") : `**/${trimmed}`;
    return [anchored, `${anchored}/**`];
  });
  const matches = picomatch(globs, { dot: true, nonegate: true, flags: "s", windows: false });
  return (name) => matches(name.normalize("NFC"));
}
