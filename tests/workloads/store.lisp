;;; The store workload for ECL; see README.md. It is interpreted, so its lists are long and are
;;; made by built-in functions.
(defvar *store* (vector))
(defvar *seed* 1)

(defun build (value) (make-list 640 :initial-element value))

(defun resize (size)
  (let ((new (replace (make-array size :initial-element nil) *store*)))
    (dotimes (at size) (unless (aref new at) (setf (aref new at) (build at))))
    (fill *store* nil)
    (setf *store* new)))

(defun unit (checksum)
  (dotimes (n 100 checksum)
    (setf *seed* (mod (* *seed* 48271) 2147483647))
    (let* ((at (mod *seed* (length *store*)))
           (old (first (reverse (reverse (aref *store* at))))))
      (setf (aref *store* at) (reverse (build (mod (+ old n) 1000)))
            checksum (mod (+ checksum old) 1000000007)))))

(defun work (live units)
  (resize (* live 100))
  (let ((checksum 0) (pause 0))
    (dotimes (n units)
      (let ((began (get-internal-real-time)))
        (setf checksum (unit checksum)
              pause (max pause (- (get-internal-real-time) began)))))
    (format t "work ~a ~a~%" checksum (floor (* 1000 pause) internal-time-units-per-second))))

(format t "ready~%")
(loop do (finish-output)
      while (read *standard-input* nil)
      do (work (read) (read)))
