// What an entry of etcd's log asks for. The field numbers are those of its InternalRaftRequest.
import { Malformed, unlessMalformed } from "../decode/byte_reader.ts";
import { setBytes } from "../decode/fields.ts";
import type { Fields } from "../format.ts";
import { Message } from "./protobuf.ts";

const [ID, HEADER] = [1, 100];
const DEEPEST_TRANSACTION = 32;

const OTHER_REQUESTS: Record<number, string> = {
  2: "v2",
  3: "range",
  10: "alarm",
  11: "lease_checkpoint",
  1300: "cluster_version_set",
  1301: "cluster_member_attr_set",
  1302: "downgrade_info_set",
};

/** These may hold passwords and tokens, so only their kind is shown unless secrets are asked for. */
const AUTH_REQUESTS: Record<number, string> = {
  1000: "auth_enable",
  1011: "auth_disable",
  1012: "authenticate",
  1013: "auth_status",
  1100: "auth_user_add",
  1101: "auth_user_get",
  1102: "auth_user_delete",
  1103: "auth_user_change_password",
  1104: "auth_user_grant_role",
  1105: "auth_user_revoke_role",
  1106: "auth_user_list",
  1107: "auth_role_list",
  1200: "auth_role_add",
  1201: "auth_role_get",
  1202: "auth_role_grant_permission",
  1203: "auth_role_revoke_permission",
  1204: "auth_role_delete",
};

const MEMBER_CHANGES = ["add_member", "remove_member", "update_member", "add_learner"];

function keyed(op: string, request: Message, second: string): Fields {
  const fields: Fields = { op };
  setBytes(fields, "key", request.bytes(1));
  if (op === "put" || request.has(2)) setBytes(fields, second, request.bytes(2));
  return fields;
}

function put(request: Message): Fields {
  const fields = keyed("put", request, "value");
  if (request.number(3) !== 0) fields.lease = request.id(3);
  if (request.number(5) !== 0) fields.keeps_value = true;
  return fields;
}

/** The log does not say which of the two branches ran. */
function transaction(request: Message, depth: number): Fields {
  if (depth > DEEPEST_TRANSACTION) throw new Malformed("transactions are nested too deeply");
  const branch = (tag: number): Fields[] =>
    request.all(tag).map((bytes) => {
      const choice = new Message(bytes);
      const [kind] = choice.tags;
      const inner = new Message(choice.bytes(kind));
      if (kind === 2) return put(inner);
      return kind === 4
        ? transaction(inner, depth + 1)
        : keyed(kind === 3 ? "delete" : "range", inner, "end");
    });
  const conditions = request.all(1).map((bytes) => {
    const [compare, fields] = [new Message(bytes), {} as Fields];
    setBytes(fields, "key", compare.bytes(3));
    fields.target =
      ["version", "create_revision", "mod_revision", "value", "lease"][compare.number(2)];
    fields.is = ["=", ">", "<", "!="][compare.number(1)];
    if (fields.target === "value") setBytes(fields, "value", compare.bytes(7));
    else if (fields.target === "lease") fields.value = compare.id(8);
    else fields.value = compare.number(4 + compare.number(2));
    return fields;
  });
  return { op: "txn", conditions, success: branch(2), failure: branch(3) };
}

function request(data: Buffer, showsSecrets: boolean): Fields {
  const outer = new Message(data);
  const tag = outer.tags.find((tag) => tag !== ID && tag !== HEADER) ?? 0;
  const body = outer.bytes(tag);
  // Before version 3, an entry was another message, whose second field is the name of a method.
  if (outer.tags.filter((tag) => tag !== ID && tag !== HEADER).length > 1) return { op: "v2" };
  if (tag === 4) return put(new Message(body));
  if (tag === 5) return keyed("delete", new Message(body), "end");
  if (tag === 6) return transaction(new Message(body), 0);
  if (tag === 7) return { op: "compaction", revision: new Message(body).number(1) };
  if (tag === 8) {
    return { op: "lease_grant", lease: new Message(body).id(2), ttl: new Message(body).number(1) };
  }
  if (tag === 9) return { op: "lease_revoke", lease: new Message(body).id(1) };
  if (tag in OTHER_REQUESTS) return { op: OTHER_REQUESTS[tag] };
  if (tag < 1000 || tag >= 1300) return { op: "unknown", request_type: tag };
  const fields: Fields = { op: AUTH_REQUESTS[tag] ?? "auth" };
  if (showsSecrets) fields.request_base64 = body.toString("base64");
  return fields;
}

/** An entry is: 1 type (0 normal, else a change of members), 2 term, 3 index, 4 data. */
export function entryFields(entry: Message, showsSecrets: boolean): Fields {
  const data = entry.bytes(4);
  const decoded = unlessMalformed((): Fields => {
    if (entry.number(1) === 2) return { op: "change_members" };
    if (entry.number(1) === 0) {
      return data.length === 0 ? { op: "new_leader" } : request(data, showsSecrets);
    }
    const change = new Message(data);
    return { op: MEMBER_CHANGES[change.number(2)] ?? "change_members", member: change.id(3) };
  });
  return { index: entry.number(3), term: entry.number(2), ...decoded ?? { op: "unknown" } };
}
