/** What outlives an instance: shared data, queues and metrics. */

import { messageOf } from "../../../../base/errors.ts";
import { METRIC_TYPES } from "../../../capabilities/guest-metrics.ts";
import { SHARED_QUOTA_BYTES, type SharedData, type SharedQueue } from "../../../capabilities/shared-memory.ts";
import type { HostModule } from "../../../sandbox/sandbox.ts";
import { headText } from "../../filter/header-map.ts";
import { Status } from "../constants.ts";
import type { VmCall } from "../vm.ts";
import { give, giveNumber, type Host, refuse } from "./helpers.ts";

function dataOf({ call }: Host): SharedData {
  const { shared, settings } = call.vm.guest;
  return shared.data(settings.vm_id);
}

function full(host: Host, what: string): number {
  return refuse(host, `${what} would hold over ${SHARED_QUOTA_BYTES} bytes`, Status.internalFailure);
}

function giveId(host: Host, out: number, create: () => number): number {
  let id: number;
  try {
    id = create();
  } catch (error) {
    return refuse(host, messageOf(error), Status.internalFailure);
  }
  return giveNumber(host, id, out, Status.notFound);
}

export const imports: HostModule<VmCall> = {
  proxy_get_shared_data(host, key: number, size: number, pointerOut: number, lengthOut: number, casOut: number) {
    const entry = dataOf(host).get(headText(host, key, size));
    if (entry) host.memory.writeU32(casOut, entry.cas);
    return give(host, entry?.value, pointerOut, lengthOut);
  },

  proxy_set_shared_data(host, key: number, size: number, value: number, length: number, cas: number) {
    const outcome = dataOf(host).set(headText(host, key, size), host.memory.copy(value, length), cas >>> 0);
    if (outcome === "full") return full(host, "the shared data");
    return outcome === "done" ? Status.ok : Status.casMismatch;
  },

  proxy_register_shared_queue(host, pointer: number, length: number, out: number) {
    const { vm } = host.call;
    const { shared, settings } = vm.guest;
    const name = headText(host, pointer, length);
    return giveId(host, out, () => {
      const id = shared.register(settings.vm_id, name);
      vm.resources.get(id)?.close();
      vm.resources.set(
        id,
        (shared.queue(id) as SharedQueue).listen(() => vm.notifyRoot("proxy_on_queue_ready", id)),
      );
      return id;
    });
  },

  proxy_resolve_shared_queue(host, vmId: number, vmIdLength: number, name: number, length: number, out: number) {
    const { shared, settings } = host.call.vm.guest;
    const id = shared.resolve(headText(host, vmId, vmIdLength) || settings.vm_id, headText(host, name, length));
    return giveNumber(host, id, out, Status.notFound);
  },

  proxy_enqueue_shared_queue(host, id: number, pointer: number, length: number) {
    const queue = host.call.vm.guest.shared.queue(id);
    if (!queue) return Status.notFound;
    return queue.push(host.memory.copy(pointer, length)) ? Status.ok : full(host, "the queues");
  },

  proxy_dequeue_shared_queue(host, id: number, pointerOut: number, lengthOut: number) {
    const queue = host.call.vm.guest.shared.queue(id);
    const item = queue?.shift();
    return queue && !item ? Status.empty : give(host, item, pointerOut, lengthOut);
  },

  proxy_define_metric(host, code: number, pointer: number, length: number, out: number) {
    const [type, name] = [METRIC_TYPES[code], host.memory.text(pointer, length)];
    return type ? giveId(host, out, () => host.call.vm.guest.metrics.define(type, name)) : Status.badArgument;
  },

  proxy_increment_metric({ call }, id: number, delta: bigint) {
    const metric = call.vm.guest.metrics.find(id);
    if (!metric) return Status.notFound;
    if (metric.type === "histogram" || (metric.type === "counter" && delta < 0n)) return Status.badArgument;
    metric.value += delta;
    return Status.ok;
  },

  proxy_record_metric({ call }, id: number, value: bigint) {
    const metric = call.vm.guest.metrics.find(id);
    if (!metric) return Status.notFound;
    // Envoy adds to a counter here, and guests rely on it.
    metric.value = metric.type === "gauge" ? value : metric.value + BigInt.asUintN(64, value);
    metric.samples++;
    return Status.ok;
  },

  proxy_get_metric({ call, memory }, id: number, out: number) {
    const metric = call.vm.guest.metrics.find(id);
    if (!metric) return Status.notFound;
    memory.writeU64(out, BigInt.asUintN(64, metric.value));
    return Status.ok;
  },
};
