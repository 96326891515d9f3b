/**
 * How one copy of a store, segment or page is related to another.
 *
 * - `same`: both hold the same version.
 * - `ancestor`: the first is an earlier version of the second.
 * - `descendant`: the first is a later version of the second.
 * - `diverged`: each has something that the other never had, or they never belonged together.
 * - `unknown`: nothing shows which of these is true. It must be treated as `diverged`.
 */
export type Relation = "same" | "ancestor" | "descendant" | "diverged" | "unknown";

/** Whether it is proven that the second copy is the first, or grew out of it. */
export function leadsTo(relation: Relation): boolean {
  return relation === "same" || relation === "ancestor";
}
