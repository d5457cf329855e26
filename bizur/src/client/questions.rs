//! Questions to one particular node. They are given up as soon as that node falls silent.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::contact::NodeContact;
use super::routing::Routing;
use super::{Client, ClientState};
use crate::wire::{Answer, Excerpt, Message, Question};
use crate::{Address, BlobId};

const RESEND: Duration = Duration::from_millis(250);
const RESEND_PAYLOAD: Duration = Duration::from_secs(1);
/// From this age on, pings tell a busy node from a dead one.
const SLOW: Duration = Duration::from_millis(20);
/// Enough for a name lookup and a handshake.
const SILENCE: Duration = Duration::from_secs(1);
/// Another replica has the blob too, so there is no reason to wait long.
const PAYLOAD_SILENCE: Duration = Duration::from_millis(100);
const GIVE_UP: Duration = Duration::from_secs(10);
/// A blob may queue for long on a slow link, but a node that is asked this often has a hung disk.
const MOST_PAYLOAD_REQUESTS: u32 = 4;

#[derive(Default)]
pub struct Questions(Vec<OpenQuestion>);

struct OpenQuestion {
    node: Address,
    question: Message,
    began_at: Duration,
    sent_at: Duration,
    requests: u32,
    is_chased: bool,
    answer: oneshot::Sender<Message>,
}

impl Questions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn handle_answer(&mut self, routing: &mut Routing, from: &Address, answer: Message) {
        let answered = |asked: &mut OpenQuestion| match (&asked.question, &answer) {
            (Message::Question { seq, .. }, Message::Answer { seq: answered, .. }) => {
                asked.node == *from && seq == answered
            }
            (Message::GetPayload(id), Message::Payload { id: answered, .. }) => {
                asked.node == *from && id == answered
            }
            (Message::GetExcerpt(asked_for), Message::Excerpt { excerpt, .. }) => {
                asked.node == *from && asked_for == excerpt
            }
            _ => false,
        };
        for asked in self.0.extract_if(.., answered) {
            routing.hear(from);
            let _ = asked.answer.send(answer.clone());
        }
    }

    /// The contents would have come before this.
    pub fn handle_chased(&mut self, routing: &mut Routing, from: &Address, id: &BlobId) {
        for asked in self.0.iter_mut().filter(|asked| asked.is_chased && asked.node == *from) {
            if asked.question.wanted_blob() == Some(id) {
                (asked.is_chased, asked.sent_at) = (false, routing.awake);
                asked.requests += 1;
                routing.send(from, asked.question.clone());
            }
        }
    }

    pub fn tick(&mut self, routing: &mut Routing, timeout: Duration) {
        self.0.retain_mut(|asked| {
            let (resend, patience, limit) = match asked.question {
                Message::GetPayload(_) | Message::GetExcerpt(_)
                    if routing.is_current(&asked.node) =>
                {
                    (RESEND_PAYLOAD, PAYLOAD_SILENCE, timeout)
                }
                Message::GetPayload(_) | Message::GetExcerpt(_) => {
                    (RESEND_PAYLOAD, PAYLOAD_SILENCE, GIVE_UP)
                }
                // It carries a blob, and the next read or scrub finds the damage again.
                Message::Question { question: Question::Heal { .. }, .. } => {
                    (GIVE_UP, SILENCE, GIVE_UP)
                }
                _ => (RESEND, SILENCE, GIVE_UP),
            };
            let (now, round_trip) = (routing.awake, routing.round_trip(&asked.node));
            let age = routing.since(asked.began_at);
            let silence = routing.contact(&asked.node).silence(now).min(age);
            if silence >= patience + 3 * round_trip
                || age >= limit
                || asked.requests > MOST_PAYLOAD_REQUESTS
            {
                routing.contact(&asked.node).suspect = true;
                return false;
            }
            if silence >= SLOW + round_trip {
                routing.ping(&asked.node);
            }
            if routing.since(asked.sent_at) >= resend + round_trip {
                (asked.sent_at, asked.is_chased) = (now, true);
                let chase = asked.question.wanted_blob().cloned().map(Message::ChasePayload);
                let again = chase.unwrap_or_else(|| asked.question.clone());
                routing.send(&asked.node, again);
            }
            !asked.answer.is_closed()
        });
    }
}

impl Client {
    async fn inquire(&self, node: &Address, question: Message) -> Option<Message> {
        let (answer, answered) = oneshot::channel();
        {
            let ClientState { routing, questions, .. } = &mut *self.0.lock();
            self.0.require_unbarred().ok()?;
            routing.send(node, question.clone());
            let (node, now) = (node.clone(), routing.awake);
            questions.0.push(OpenQuestion {
                node,
                question,
                began_at: now,
                sent_at: now,
                requests: 1,
                is_chased: false,
                answer,
            });
        }
        answered.await.ok()
    }

    pub(super) async fn ask(&self, node: &Address, question: Question) -> Option<Answer> {
        let seq = self.0.lock().calls.next_seq(0);
        match self.inquire(node, Message::Question { seq, question }).await? {
            Message::Answer { answer, .. } => Some(answer),
            _ => None,
        }
    }

    /// For the many small questions of a check, which a dead node would otherwise hold up one by one.
    pub(super) async fn ask_unless_dead(
        &self,
        node: &Address,
        question: Question,
    ) -> Option<Answer> {
        let is_dead = {
            let routing = &mut self.0.lock().routing;
            let &mut NodeContact { suspect, heard_at, .. } = routing.contact(node);
            suspect && routing.since(heard_at) >= SILENCE
        };
        if is_dead { None } else { self.ask(node, question).await }
    }

    /// `None` if the node is silent, `Some(None)` if it has no intact copy.
    pub(super) async fn ask_for_payload(
        &self,
        node: &Address,
        id: &BlobId,
    ) -> Option<Option<Bytes>> {
        self.0.lock().calls.stats.requests += 1;
        match self.inquire(node, Message::GetPayload(id.clone())).await? {
            Message::Payload { contents, .. } => {
                Some(contents.filter(|contents| id.matches(contents)))
            }
            _ => None,
        }
    }

    /// `None` if the node is silent or lacks those bytes.
    pub(super) async fn ask_for_excerpt(&self, node: &Address, excerpt: &Excerpt) -> Option<Bytes> {
        self.0.lock().calls.stats.requests += 1;
        match self.inquire(node, Message::GetExcerpt(excerpt.clone())).await? {
            Message::Excerpt { contents, .. } => {
                contents.filter(|contents| contents.len() == excerpt.range.len())
            }
            _ => None,
        }
    }
}
