import { required } from "../../../../core/assert.ts";
import { debugError } from "../../../../core/log.ts";
import { sleep } from "../../../../core/time.ts";
import type { Job } from "../../../job.ts";
import type { FetchResult } from "../../../types.ts";
import type { KnownFile } from "../../destination.ts";
import { RECHECK_MS } from "../block-picker.ts";
import type { PieceServer } from "../piece-server.ts";
import { SwarmMember } from "../swarm-member.ts";
import type { ServerConnections } from "./connections.ts";
import type { FileHashes } from "./file-hashes.ts";
import { FolderSink } from "./folder-sink.ts";
import { FolderSource } from "./folder-source.ts";
import { FolderStore } from "./folder-store.ts";
import { type FolderLayout, FolderPlan, type HashedFile } from "./layout.ts";

/** What the swarms of one job have in common. See `Sharing`. */
export interface SharingHost {
  readonly job: Job;
  /** Starts it at the first call. `name` is shown while the directory is waited for. */
  server(name: string): Promise<PieceServer>;
  keepOffered(member: SwarmMember, files: number): void;
}

export interface SwarmParts {
  readonly finished: Iterable<FetchResult>;
  onFetched(file: KnownFile, result: FetchResult): void;
  readonly sharing: SharingHost;
  readonly name: string;
  readonly server: PieceServer;
  readonly connections: ServerConnections;
  readonly hashes: FileHashes;
  readonly layout: FolderLayout;
  readonly targets: ReadonlyMap<HashedFile, KnownFile>;
}

/** Resolves when every target has been fetched or given up. */
export async function runSwarm(parts: SwarmParts): Promise<void> {
  const { sharing, name, server, connections, hashes, layout, targets, finished, onFetched } = parts;
  const { job } = sharing;
  const facts = {
    size: layout.size,
    mtimeMs: 0,
    executable: false,
    version: "folder",
    sha256: layout.sha256,
  };
  const store = new FolderStore(layout);
  for (const [file, target] of targets) {
    if (!target.fresh && job.stalePartials.has(target.path))
      await store.resume(file, target, await job.stalePartials.take(target.path), hashes);
  }
  const plan = new FolderPlan(layout, (extent) => targets.has(extent.file) && !store.resumed.has(extent));
  let countedWireBytes = 0;
  const sink: FolderSink = new FolderSink({
    layout,
    plan,
    store,
    hashes,
    targets,
    onBlock: (block) => member.offer(block),
    onFile(file, sources) {
      const target = required(targets.get(file), "the target of a fetched file");
      const { size, mtimeMs } = target.content;
      // Files share blocks and connections, so each counts what has arrived since the one before.
      const wireBytes = member.transfer.wireBytes - countedWireBytes;
      countedWireBytes += wireBytes;
      const checked = { sha256: file.content.sha256, verified: "sha256" } as const;
      const bytes = {
        resumedBytes: size - sources.reduce((sum, source) => sum + source.bytes, 0),
        reusedBytes: 0,
        wireBytes,
        sources,
      };
      onFetched(target, {
        name: target.name,
        path: target.path,
        status: "fetched",
        size,
        mtimeMs,
        ...checked,
        ...bytes,
      });
    },
  });
  const member: SwarmMember = new SwarmMember(job, server, {
    name,
    facts,
    plan,
    unwanted: plan.unwanted,
    sink,
    reader: store,
    verify: (block, bytes, sharer) => sink.verify(block, bytes, sharer),
    // Progress is shown file by file.
    context: { signal: job.signal, bytesMoved: () => job.bytesMoved() },
  });

  sharing.keepOffered(member, layout.files.length);
  const unwanted = new Map(
    layout.files.filter((file) => !targets.has(file)).map((file) => [file.content.sha256, file]),
  );
  for (const { sha256 = "", path } of unwanted.size > 0 ? finished : []) {
    const file = unwanted.get(sha256);
    if (file && path !== undefined) store.add(file, path);
  }
  for (const block of plan.unwanted)
    if (layout.extents(block).every((extent) => store.isWhole(extent.file) || store.resumed.has(extent)))
      member.offer(block);

  const newSource = (): FolderSource =>
    new FolderSource({
      job,
      facts,
      plan,
      connections,
      isGivenUp: ({ file }) => sink.givenUp.has(file),
      onFetched: (extent, address) => sink.noteServer(extent, address),
    });
  const { transfer } = member;
  try {
    await transfer.run(() => {
      transfer.spawn(() => keepLooking(member));
      transfer.spawn(() => keepSupplying(member, newSource));
    });
  } finally {
    // What an interrupted job has got is left for the next.
    if (!job.signal.aborted) for (const file of targets.keys()) store.discard(file);
  }
}

async function keepLooking(member: SwarmMember): Promise<never> {
  const { name, signal } = member.transfer;
  for (;;) {
    await member.look({ name }).catch((error) => debugError("ask the directory for sharers", error));
    await sleep(member.lookMs, signal);
  }
}

async function keepSupplying(member: SwarmMember, newSource: () => FolderSource): Promise<void> {
  const { transfer } = member;
  const id = "servers";
  while (!transfer.scheduler.done && !transfer.signal.aborted) {
    await member.untilServerNeeded();
    const steering = member.steer(id);
    try {
      await transfer.readFrom({ ...steering, id, source: newSource(), sharer: false });
    } finally {
      steering.onEnd();
    }
    // The server may be needed and yet have nothing to do, so this must not spin.
    await sleep(RECHECK_MS, transfer.signal);
  }
}
