import type { Log } from "../../core/log.ts";
import { TransferLog } from "../../net/transfer-log.ts";
import { RateLimit } from "../rate-limit.ts";
import { RepairPace } from "../repair-pace.ts";
import { SlotQueue } from "./slot-queue.ts";
import type { SlotRule } from "./slots.ts";
import { Slots } from "./slots.ts";
export interface TrafficOptions {
  readonly slotRules: readonly SlotRule[];
  readonly sendRate?: number;
  readonly receiveRate?: number;
  readonly repairRate?: number;
  readonly logTransfers: boolean;
  readonly log: Log;
}

/** What all transfers of a volume share: slots, rates and the log. */
export class Traffic {
  readonly slots: Slots;
  readonly queue: SlotQueue;
  readonly sendRate = new RateLimit();
  readonly receiveRate = new RateLimit();
  readonly transfers: TransferLog;
  readonly repairPace: RepairPace;

  constructor(options: TrafficOptions, onSlotsChanged: (name: string) => void) {
    this.sendRate.bytesPerSecond = options.sendRate ?? Number.POSITIVE_INFINITY;
    this.receiveRate.bytesPerSecond = options.receiveRate ?? Number.POSITIVE_INFINITY;
    this.slots = new Slots(options.slotRules, onSlotsChanged);
    this.queue = new SlotQueue(this.slots);
    this.transfers = new TransferLog(options.logTransfers ? options.log : undefined);
    this.repairPace = new RepairPace(this.transfers, options.repairRate);
  }
}
