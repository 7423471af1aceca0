;;; The store workload for Guile; see README.md.
(use-modules (ice-9 rdelim) (system foreign) (system foreign-library))

;; Memory outside the heap, if asked for.
(let ((bytes (* 1024 1024 (string->number (or (getenv "OUTSIDE_MIB") "0"))))
      (malloc (foreign-library-function #f "malloc" #:return-type '* #:arg-types (list size_t)))
      (memset (foreign-library-function #f "memset" #:arg-types (list '* int size_t))))
  (memset (malloc bytes) 1 bytes))

(define lists-a-mib 1000)
(define store (make-vector 0))
(define seed 1)

(define (build value)
  (let loop ((n 0) (items '()))
    (if (= n 64) items (loop (+ n 1) (cons (+ value n) items)))))

(define (sum items)
  (let loop ((items items) (total 0))
    (if (null? items) total (loop (cdr items) (+ total (car items))))))

(define (resize! size)
  (let ((new (make-vector size '())))
    (do ((at 0 (+ at 1))) ((= at size))
      (vector-set! new at (if (< at (vector-length store)) (vector-ref store at) (build at))))
    (vector-fill! store '())
    (set! store new)))

(define (unit checksum)
  (do ((n 0 (+ n 1))
       (checksum checksum
                 (let ((at (modulo seed (vector-length store))))
                   (set! seed (modulo (* seed 48271) 2147483647))
                   (let ((old (sum (reverse (reverse (vector-ref store at))))))
                     (vector-set! store at (reverse (build (modulo old 1000))))
                     (modulo (+ checksum old) 1000000007)))))
      ((= n 1000) checksum)))

(define (work live units)
  (unless (= (vector-length store) (* live lists-a-mib))
    (resize! (* live lists-a-mib)))
  (let loop ((left units) (checksum 0) (pause 0))
    (if (zero? left)
        (format #t "work ~a ~a\n" checksum (quotient (* 1000 pause) internal-time-units-per-second))
        (let* ((began (get-internal-real-time)) (checksum (unit checksum)))
          (loop (- left 1) checksum (max pause (- (get-internal-real-time) began)))))))

(setvbuf (current-output-port) 'line)
(display "ready\n")
(do ((line (read-line) (read-line))) ((eof-object? line))
  (apply work (map string->number (cdr (string-split line #\space)))))
