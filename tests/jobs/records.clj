(def records (mapv (fn [n] {:id n :name (str "n" (mod n 977))}) (range 200000)))
(println (reduce + (pmap (comp count val) (group-by :name records))))
(shutdown-agents)
