/** The links live in the element, so that joining and leaving allocate nothing. */
export interface Queued<T> {
  queued: boolean;
  previous: T | undefined;
  next: T | undefined;
}

/** First come, first served, and any element can leave in constant time. */
export class Queue<T extends Queued<T>> {
  first: T | undefined = undefined;
  length = 0;
  private last: T | undefined = undefined;

  push(element: T): void {
    if (element.queued) return;
    element.queued = true;
    element.previous = this.last;
    if (this.last) this.last.next = element;
    else this.first = element;
    this.last = element;
    this.length++;
  }

  remove(element: T): void {
    if (!element.queued) return;
    const { previous, next } = element;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    element.queued = false;
    element.previous = element.next = undefined;
    this.length--;
  }
}
