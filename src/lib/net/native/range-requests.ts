import { Command } from "../../codec/native/codes.ts";
import { crc32OfZeros } from "../../codec/native/crc.ts";
import { CHECKSUM_BYTES, PIECE_BYTES, splitChecksum } from "../../codec/native/pieces.ts";
import {
  type ByteRange,
  bytesIn,
  type CompressMode,
  type GetRanges,
} from "../../codec/native/range-messages.ts";
import { type ByteReceiver, SegmentDecoder } from "../../codec/native/segments.ts";
import type { MaybePromise } from "../../core/tasks.ts";
import { crc32 } from "../../runtime/hash.ts";
import { isNear } from "../request-window.ts";
import type { Connection } from "./connection.ts";
import { checksumOf, failedCheck, type Opened } from "./piece-frames.ts";

export interface RangeRequest {
  /** A promise if the request follows `open_file` without waiting for its reply. */
  readonly opened: MaybePromise<Opened>;
  readonly ranges: readonly ByteRange[];
  readonly compress: CompressMode;
  /** Told of the bytes of this reply as they cross the network. */
  readonly onWireBytes?: (count: number) => void;
}

/**
 * Sends `get_ranges`. `receiver` gets the bytes as they arrive, before they are checked. Resolves to
 * their CRC-32 once they have passed, and throws `corrupt` if they do not.
 */
export async function requestRanges(
  connection: Connection,
  { opened, ranges, compress, onWireBytes }: RangeRequest,
  receiver: ByteReceiver,
): Promise<number> {
  let crc = 0;
  const summing: ByteReceiver = {
    bytes(bytes) {
      crc = crc32(bytes, crc);
      receiver.bytes(bytes);
    },
    zeros(count) {
      crc = crc32OfZeros(count, crc);
      receiver.zeros(count);
    },
  };
  const decoder = new SegmentDecoder(summing, bytesIn(ranges));
  const request: GetRanges = {
    ranges: ranges.map(({ start, end }) => [start, end - start]),
    compress,
    near: isNear(connection.roundTripMs) || undefined,
  };
  const reply = await connection.requestSegments(Command.getRanges, request, (bytes) => {
    onWireBytes?.(bytes.length);
    decoder.push(bytes);
  });
  const sent = reply.size === CHECKSUM_BYTES ? splitChecksum(reply.parts).crc : undefined;
  if (decoder.complete && checksumOf(crc, await opened, JSON.stringify(request.ranges)) === sent) return crc;
  throw failedCheck(Math.floor((ranges[0]?.start ?? 0) / PIECE_BYTES));
}
