import { parseXml, XmlElement } from "@rgrove/parse-xml";
import * as v from "valibot";
import { FileSize, Time } from "../../core/fields.ts";
import { debugError } from "../../core/log.ts";

/** Reads S3's XML. No I/O. */

const S3Object = v.object({ key: v.string(), size: FileSize, mtimeMs: Time, etag: v.optional(v.string()) });

export interface S3Page {
  readonly objects: v.InferOutput<typeof S3Object>[];
  readonly isTruncated: boolean;
  readonly token: string | undefined;
}

function childrenOf(parent: XmlElement, name: string): XmlElement[] {
  return parent.children.filter(
    (child): child is XmlElement => child instanceof XmlElement && child.name === name,
  );
}

function textOf(parent: XmlElement, name: string): string | undefined {
  return childrenOf(parent, name)[0]?.text;
}

/** Returns undefined if the text is no reply to ListObjectsV2. */
export function parseListing(xml: string): S3Page | undefined {
  try {
    const { root } = parseXml(xml);
    if (root?.name !== "ListBucketResult") return undefined;
    // Not every server encodes when it is asked to. S3 writes a space as "+".
    const isEncoded = textOf(root, "EncodingType") === "url";
    const objects = childrenOf(root, "Contents").map((item) => {
      const key = textOf(item, "Key");
      return v.parse(S3Object, {
        key: key && isEncoded ? decodeURIComponent(key.replaceAll("+", " ")) : key,
        size: Number(textOf(item, "Size") ?? Number.NaN),
        // In whole seconds, as the header of the download will have it.
        mtimeMs: Math.floor(Date.parse(textOf(item, "LastModified") ?? "") / 1000) * 1000,
        etag: textOf(item, "ETag"),
      });
    });
    const token = textOf(root, "NextContinuationToken") || undefined;
    return { objects, isTruncated: textOf(root, "IsTruncated") === "true", token };
  } catch (error) {
    debugError("read an S3 listing", error);
    return undefined;
  }
}

/** Only these two fields: the rest of an S3 error can quote our key id and session token. */
export function parseError(xml: string): { code?: string; region?: string } {
  return { code: /<Code>(\w{1,64})</.exec(xml)?.[1], region: /<Region>([\w-]{1,64})</.exec(xml)?.[1] };
}
