/** A fault that the operator can mend. It is printed as its message alone, with no stack trace. */
export class OperatorError extends Error {
  readonly exitCode: number = 1;
}

/** A mistake in the command line or the configuration, or in a file that either names. */
export class UsageError extends OperatorError {
  override readonly exitCode: number = 2;
}

/** The operator has named something that does not exist. */
export class NotFoundError extends OperatorError {}

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join("; ");
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): unknown {
  return error instanceof Error && "code" in error ? error.code : undefined;
}

const SYSTEM_ERRORS: Record<string, string> = {
  EACCES: "permission denied",
  EEXIST: "a file of that name exists",
  EISDIR: "it is a directory",
  ENOENT: "no such file or directory",
  ENOSPC: "the disk is full",
  ENOTDIR: "part of the path is not a directory",
  EPERM: "operation not permitted",
  EROFS: "the file system is read-only",
};

/** Words for a failed system call, the same on every runtime. */
export function systemReason(error: unknown): string {
  return SYSTEM_ERRORS[String(codeOf(error))] ?? messageOf(error);
}
