package jskv

import (
	"context"
	"encoding/json"
	"slices"
	"time"
)

// serversSubject asks every server for its JetStream settings. Only the system account
// has it, so there is an answer only where the operator has imported it.
const serversSubject = "$SYS.REQ.SERVER.PING.JSZ"

// serverSettings is the part of a server's answer that is read.
type serverSettings struct {
	Server struct {
		Name string `json:"name"`
	} `json:"server"`
	Data struct {
		Config struct {
			StoreDir   string `json:"store_dir"`
			Domain     string `json:"domain"`
			SyncAlways bool   `json:"sync_always"`
		} `json:"config"`
	} `json:"data"`
}

// UnsyncedServers names the servers of the store's domain which say that they acknowledge a write before it is on disk.
func (c *Client) UnsyncedServers(ctx context.Context) (names []string) {
	// The number of servers is not known, so answers are collected for a fixed time.
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	answers, err := c.Conn.SubscribeSync(c.Conn.NewInbox())
	if err != nil {
		return nil
	}
	defer func() { _ = answers.Unsubscribe() }()
	if c.Conn.PublishRequest(serversSubject, answers.Subject, nil) != nil {
		return nil
	}
	for {
		answer, err := answers.NextMsgWithContext(ctx)
		if err != nil {
			slices.Sort(names)
			return names
		}
		var settings serverSettings
		err = json.Unmarshal(answer.Data, &settings)
		if config := settings.Data.Config; err == nil && config.StoreDir != "" && config.Domain == c.domain && !config.SyncAlways {
			names = append(names, settings.Server.Name)
		}
	}
}
