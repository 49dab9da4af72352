package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"strings"
	"sync"
	"time"
)

const callers = 8

var client = &http.Client{Timeout: 20 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: callers}}

// makeLoad returns an error unless calls were made, and all were answered.
// Half of them are POSTs, which a load balancer may not repeat once an upstream has seen them.
func makeLoad(stopping context.Context, url string) error {
	var (
		mu       sync.Mutex
		answered = map[string]int{}
		failed   int
		running  sync.WaitGroup
	)
	for i := range callers {
		method := []string{http.MethodGet, http.MethodPost}[i%2]
		running.Go(func() {
			for stopping.Err() == nil {
				version, err := call(method, url)
				mu.Lock()
				if err != nil {
					log.Print(err)
					failed++
				} else {
					answered[version]++
				}
				mu.Unlock()
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	running.Wait()
	fmt.Printf("%d calls failed; answered: %s\n", failed, strings.TrimPrefix(fmt.Sprint(answered), "map"))
	if failed > 0 || len(answered) == 0 {
		return errors.New("not every call was answered")
	}
	return nil
}

func call(method, url string) (answer string, err error) {
	request, err := http.NewRequest(method, url, nil)
	if err != nil {
		return "", err
	}
	response, err := client.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if answer = strings.TrimSpace(string(body)); err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s: %s", method, url, response.Status, answer)
	}
	return answer, err
}
