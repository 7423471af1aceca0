;;; Collects enough to be given a larger heap, and then leaves its files for finalizers to close.
(define kept (make-list 300000 0))
(let loop ((n 0)) (when (< n 3000) (make-list 2000 n) (loop (+ n 1))))
(let loop ((n 0))
  (when (< n 10000)
    (peek-char (open-input-file "/dev/zero"))
    (make-vector 8000 kept)
    (loop (+ n 1))))
(display "done\n")
