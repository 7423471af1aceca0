// The service workload for Go; see ../README.md. Built with the tag prmm, it takes part.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"net"
	"net/http"
	"sync"
	"time"
)

const listsAMiB = 1000

type node struct {
	value int64
	next  *node
}

type store struct {
	sync.Mutex
	lists []*node
	seed  int64
}

func build(value int64) (list *node) {
	for n := int64(0); n < 64; n++ {
		list = &node{value + n, list}
	}
	return list
}

func (s *store) resize(size int) {
	s.Lock()
	defer s.Unlock()
	if size == len(s.lists) {
		return
	}
	lists := make([]*node, size)
	for at := copy(lists, s.lists); at < size; at++ {
		lists[at] = build(int64(at))
	}
	s.lists = lists
}

func (s *store) ServeHTTP(response http.ResponseWriter, _ *http.Request) {
	s.Lock()
	defer s.Unlock()
	var sums []int64
	for n := 0; n < 500; n++ {
		s.seed = s.seed * 48271 % 2147483647
		at, sum := s.seed%int64(len(s.lists)), int64(0)
		var values []int64
		for item := s.lists[at]; item != nil; item = item.next {
			values = append(values, item.value)
		}
		for _, value := range values {
			sum += value
		}
		s.lists[at] = build(sum % 1000)
		sums = append(sums, sum)
	}
	check(json.NewEncoder(response).Encode(sums))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func load(url string, requests int) (checksum int64, pause time.Duration) {
	for ; requests > 0; requests-- {
		began := time.Now()
		response, err := http.Get(url)
		check(err)
		var sums []int64
		check(json.NewDecoder(response.Body).Decode(&sums))
		check(response.Body.Close())
		for _, sum := range sums {
			checksum = (checksum + sum) % 1000000007
		}
		if took := time.Since(began); took > pause {
			pause = took
		}
	}
	return checksum, pause
}

func main() {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	service := &store{seed: 1}
	go func() { check(http.Serve(listener, service)) }()
	fmt.Println("ready", listener.Addr().(*net.TCPAddr).Port)
	for {
		var live, units int
		if _, err := fmt.Scanf("work %d %d\n", &live, &units); err != nil {
			return
		}
		service.resize(live * listsAMiB)
		checksum, pause := load("http://"+listener.Addr().String(), 2*units)
		fmt.Println("work", checksum, pause.Milliseconds())
	}
}
